# frozen_string_literal: true

require "json"
require "sidekiq"

require_relative "posse/batch"
require_relative "posse/client_middleware"
require_relative "posse/context"
require_relative "posse/deduplication"
require_relative "posse/release"
require_relative "posse/run"
require_relative "posse/server_middleware"
require_relative "posse/size_limiter"
require_relative "posse/store"
require_relative "posse/worker"

# Gives a Sidekiq app batches, and GitLab's worker attributes, routing, context, size limits and deduplication.
module Posse
  class << self
    attr_reader :routes, :size_limiter

    # Call this once, from an initializer. It works in web processes, under Posse and under plain Sidekiq.
    #
    # +routes+ is the path of what `posse routes --json` wrote, or that table as a Hash.
    # +size_limiter+ may give +mode+, +threshold+ and +limit+.
    def install(routes: {}, size_limiter: {})
      @routes = routes.is_a?(Hash) ? routes : JSON.parse(File.read(routes, encoding: "bom|utf-8"))
      @size_limiter = SizeLimiter.new(**size_limiter)
      config = Sidekiq.respond_to?(:default_configuration) ? Sidekiq.default_configuration : Sidekiq
      Sidekiq::Client.prepend(Deduplication::Client)
      config.client_middleware.add(ClientMiddleware)
      config.server_middleware.prepend(ServerMiddleware)
    end

    # Asks that these jobs be cancelled, and does not wait. One that is running on Posse is stopped, and any other is
    # dropped when its turn comes, within the next 30 days.
    def cancel(*jids)
      jids.flatten.compact.each_slice(500) do |some|
        Store::Script.call(:cancel, { jids: some.map(&:to_s), lasts: 30 * 86_400_000 })
      end
      nil
    end

    # Returns every held-back job to the front of its queue, for plain Sidekiq, and says how many there were. Paused
    # jobs are returned too. So are the jobs of a daemon that was killed, once its lease has run out.
    def release = Release.call

    # Whether this process is one of Posse's runners.
    def hosted? = const_defined?(:Host, false) && !Host::Runner.current.nil?

    # Jobs that are enqueued in the block carry these as `meta.*`. +correlation_id+ keeps its name.
    def with_context(context, &block) = Context.with(context, &block)
  end

  # Posse has these when it hosts the app. Elsewhere the blocks never run.
  %i[before_fork after_fork on].each { |hook| define_singleton_method(hook) { |*| nil } unless respond_to?(hook) }
end

Sidekiq::Client.prepend(Posse::Batch::Filling::Client)
Posse::Store::SidekiqApi.install

Sidekiq.configure_server do |config|
  # Only by then is it known whether this is a runner or a plain Sidekiq.
  config.on(:startup) { Posse::Run.install(config) unless Posse.hosted? }
end
