-- Pushes each job and gives it its lock, unless a twin has that. Returns the twin's jid, or '', for each.

local twins = {}
for first = 1, #ARGV, 6 do
  local key, jid, ttl, queue, at, payload = unpack(ARGV, first, first + 5)
  local owner = redis.call('HGET', key, 'jid')
  if owner and owner ~= jid then
    redis.call('HSET', key, 'dropped', 1)
    twins[#twins + 1] = owner
  else
    -- A script does not roll back, so the lock comes last.
    if at == '' then
      redis.call('SADD', 'queues', queue)
      redis.call('LPUSH', 'queue:' .. queue, payload)
    else
      redis.call('ZADD', 'schedule', at, payload)
    end
    redis.call('HSET', key, 'jid', jid)
    redis.call('PEXPIRE', key, ttl)
    twins[#twins + 1] = ''
  end
end
return twins
