# frozen_string_literal: true

# The pool decides when a runner stops. These are blocks because "IGNORE" would pass to the programs that jobs start.
%w[TERM INT].each { |signal| trap(signal) { nil } }
$stdout.sync = true

# Bundler comes first, so that the app chooses the version of every library, JSON included.
require "bundler/setup" unless ENV["BUNDLE_GEMFILE"].to_s.empty?
require "json"
require "socket"
begin
  # Defining Sidekiq::CLI is what turns server mode on. It starts nothing.
  require "sidekiq/cli"
rescue LoadError => e
  abort "#{e.message}. Posse uses the app's own Sidekiq gem: install it, or add it to the Gemfile."
end

module Posse
  # Raised in a job that is past its time limit. It is no StandardError, so that `rescue => e` lets it pass.
  class Timeout < Exception; end # rubocop:disable Lint/InheritException

  # Hosts an application in a runner. The pool owns Redis, retries and logs; this only calls the app's code.
  module Host; end
end
