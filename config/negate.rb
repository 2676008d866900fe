# For a host that should leave some queues to others: each pool works every queue except those named.
sidekiq['negate'] = true
sidekiq['queue_groups'] = ['import,cronjob'] * 2 # `cronjob` stands for its whole namespace
