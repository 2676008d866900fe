# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "posse"
  spec.version = "0.1.0"
  spec.summary = "Batches, cancelling, deduplication, routing and worker attributes for Sidekiq apps that run on Posse"
  spec.authors = ["The Posse contributors"]
  spec.license = "MIT"
  spec.files = Dir.glob(["lib/**/*.rb", "sig/**/*.rbs"], base: __dir__)
  spec.required_ruby_version = ">= 3.0"
  spec.metadata["rubygems_mfa_required"] = "true"
  spec.add_dependency "sidekiq", ">= 6.4"
end
