# frozen_string_literal: true

# Pushes the example jobs with Sidekiq's own client, and prints how many.

require "json"
require "zlib"
require_relative "app"

jids = (1..3).map { |id| WelcomeEmailWorker.perform_async(id, "user#{id}@example.com") }
jids << WebhookWorker.perform_async(7)
jids << TidyWorker.perform_in(2)

# This is what GitLab's size limiter does to large arguments.
args = JSON.generate([(1..50_000).map { |row| "#{row},widget\n" }.join])
jids << Sidekiq::Client.push("class" => ImportWorker, "args" => [[Zlib::Deflate.deflate(args, 5)].pack("m0")],
                             "compressed" => true, "original_job_size_bytes" => args.bytesize)
puts jids.size
