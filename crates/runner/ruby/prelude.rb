# frozen_string_literal: true

module Posse
  module Host
    class << self
      # The process that has had TERM or INT before its start-up hooks. A fork of that process has not.
      attr_accessor :signalled_pid
    end
  end
end

# The pool decides when a runner stops, and hears of the signal once the app has loaded.
%w[TERM INT].each { |signal| trap(signal) { Posse::Host.signalled_pid = Process.pid } }
$stdout.sync = true

begin
  # Bundler comes first, so that the app chooses the version of every library, JSON included.
  require "bundler/setup" unless ENV["BUNDLE_GEMFILE"].to_s.empty?
  require "json"
  require "socket"
  # Defining Sidekiq::CLI is what turns server mode on. It starts nothing.
  require "sidekiq/cli"
rescue LoadError, StandardError => e
  require "json"
  failure = Posse::Host::Text.failure(e).merge(backtrace: [])
  if e.is_a?(LoadError) && e.path == "sidekiq/cli"
    failure[:message] += ". Posse uses the app's own Sidekiq gem: install it, or add it to the Gemfile."
  end
  Posse::Host::Wire.new($posse).event(:refused, failure) # rubocop:disable Style/GlobalVars
  exit!(1)
end

module Posse
  # Raised in a job that is past its time limit. It is no StandardError, so that `rescue => e` lets it pass.
  class Timeout < Exception; end # rubocop:disable Lint/InheritException

  # Raised in a job that is cancelled, in the same way.
  class Cancelled < Exception; end # rubocop:disable Lint/InheritException

  # Hosts an application in a runner. The pool owns Redis, retries and logs; this only calls the app's code.
  module Host
    SIDEKIQ_VERSION = Sidekiq::VERSION.split(".").values_at(0, 1, 2).map(&:to_i).freeze

    # The clock that a pool and its runners share.
    def self.micros = Process.clock_gettime(Process::CLOCK_MONOTONIC, :microsecond)

    def self.sidekiq_since?(version) = (SIDEKIQ_VERSION <=> version.split(".").map(&:to_i)) >= 0
  end
end
