# frozen_string_literal: true

# Offers Posse's batches under Sidekiq Pro's names.

require_relative "../posse"

raise LoadError, "Sidekiq::Batch is defined already, by Sidekiq Pro or sidekiq-batch" if defined?(Sidekiq::Batch)

Sidekiq::Batch = Posse::Batch
Sidekiq::BatchSet = Posse::BatchSet
Sidekiq::Worker.include(Posse::Batch::Member)
