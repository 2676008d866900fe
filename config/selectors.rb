# Groups chosen by query. Each class keeps the queue that is generated from its name.
sidekiq['queue_selector'] = true
sidekiq['queue_groups'] = [
  'urgency=high',                                # one pool for what users wait on
  'urgency!=high&has_external_dependencies=true', # one for what may wait on others
  '*'                                            # and one that helps with everything
]
sidekiq['concurrency'] = 10
