# Many classes share a few queues. The first rule that matches wins.
sidekiq['routing_rules'] = [
  ['urgency=high', 'urgent'],
  ['feature_category=importers', nil], # nil keeps each class's generated queue
  ['*', 'default']
]
# Mail is not routed, so `mailers` needs a listener too. A repeat doubles a queue's weight.
sidekiq['queue_groups'] = ['urgent', 'default,default,import,mailers']

posse['workers'] = {
  'ImportWorker' => { 'big_payload' => true, 'loggable_arguments' => [1] }
}
