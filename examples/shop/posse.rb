# frozen_string_literal: true

sidekiq["queue_groups"] = %w[default mailers,webhooks]
sidekiq["concurrency"] = 8
sidekiq["shutdown_timeout"] = 1
posse["schedule"] = "schedule.yml"
posse["queues"] = { "default" => { "fair_by" => "meta.user" } }
posse["workers"] = { "WebhookWorker" => { "concurrency_limit" => 4 } }
