# Posse's settings, in the syntax of gitlab.rb. `posse check --config THIS_FILE` shows what they come to.

# A Rails root, or one Ruby file that loads your job classes. The service's user must be able to read it.
# posse['require'] = '/srv/app'
posse['environment'] = 'production'

# Without this, Posse uses the Redis that the app gives Sidekiq.
# posse['redis_url'] = 'redis://localhost:6379/0'

# One pool each. Without this, the app's config/sidekiq.yml names the queues.
# sidekiq['queue_groups'] = ['urgent', 'default,default,mailers']
# sidekiq['concurrency'] = 20

# Without this, the log goes to the journal.
# posse['log_file'] = ['/var/log/posse/posse.log']

# posse['metrics_address'] = '127.0.0.1:8082'
# posse['health_address'] = '127.0.0.1:8092'
