# frozen_string_literal: true

module Posse
  module Host
    # Gives the app the terminal in which the daemon runs, so that a debugger in a job can be used.
    module Terminal
      def self.join(terminal)
        File.open(terminal["path"], File::RDWR | File::NOCTTY) do |device|
          $stdin.reopen(device)
          $stdout.reopen(device).sync = true if terminal["takes_output"]
        end
      rescue SystemCallError => e
        warn "a debugger cannot use the terminal: #{e.message}"
      end
    end
  end
end
