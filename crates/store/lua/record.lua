-- Sets fields of a hash and its lifetime in one step, so that a failover cannot leave it to last for ever.

for field, value in pairs(args.fields) do
  call('HSET', args.key, field, value)
end
return call('EXPIRE', args.key, args.lifetime)
