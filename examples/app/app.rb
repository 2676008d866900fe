# frozen_string_literal: true

# Ordinary Sidekiq jobs, which know nothing of Posse.

require "sidekiq"

# Succeeds.
class WelcomeEmailWorker
  include Sidekiq::Worker
  sidekiq_options queue: "welcome_email"

  def perform(user_id, _address)
    logger.info "welcomed user #{user_id}"
  end
end

# Fails once, and succeeds when it is retried.
class WebhookWorker
  include Sidekiq::Worker
  sidekiq_options queue: "webhook"
  sidekiq_retry_in { 1 }

  def perform(hook_id)
    attempt = Sidekiq.redis { |redis| redis.incr("webhook:#{hook_id}:attempts") }
    raise IOError, "no answer yet; the retry comes within 10 seconds" if attempt == 1
  end
end

# Gets a large argument, which travels compressed.
class ImportWorker
  include Sidekiq::Worker
  sidekiq_options queue: "import"

  def perform(csv)
    logger.info "imported #{csv.lines.size} rows"
  end
end

# Is scheduled for later.
class TidyWorker
  include Sidekiq::Worker
  sidekiq_options queue: "cronjob:tidy"

  def perform; end
end
