-- Releases a lock if it is this job's. If a twin was dropped and a successor is given, that is pushed and has the lock.

local key, jid, _, next_jid, ttl, queue, _, payload = unpack(ARGV)
local state = redis.call('HMGET', key, 'jid', 'dropped')
if state[1] ~= jid then return end

redis.call('DEL', key)
if state[2] and payload then
  redis.call('LPUSH', 'queue:' .. queue, payload)
  redis.call('HSET', key, 'jid', next_jid)
  redis.call('PEXPIRE', key, ttl)
end
