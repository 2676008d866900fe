# The workers of the example app in examples/app.
---
- :name: welcome_email
  :worker_name: WelcomeEmailWorker
  :feature_category: :onboarding
  :urgency: :high
- :name: webhook
  :worker_name: WebhookWorker
  :feature_category: :integrations
  :has_external_dependencies: true
  :urgency: :low
- :name: import
  :worker_name: ImportWorker
  :feature_category: :importers
  :urgency: :low
  :resource_boundary: :memory
- :name: cronjob:tidy
  :worker_name: TidyWorker
  :feature_category: :maintenance
  :urgency: :throttled
  :idempotent: true
