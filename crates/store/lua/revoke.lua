-- Ends a pool's right to its jobs, and lists them. Returns false if the pool is to be left alone.

local identity, held, death = arg(), arg(), arg()
local now, remembered = clock(), 7 * 24 * 3600 * 1000
begin_writing()
if death == 'presumed' then
  local lease_end = call('ZSCORE', 'posse:1:leases', identity)
  if not lease_end or tonumber(lease_end) > now then
    return false
  end
  -- The pool may only be frozen. This tells it, should it wake, that Redis has not merely forgotten it.
  call('ZADD', 'posse:1:revoked', now, identity)
  call('ZREMRANGEBYSCORE', 'posse:1:revoked', '-inf', now - remembered)
  call('PEXPIRE', 'posse:1:revoked', remembered)
else
  call('ZREM', 'posse:1:revoked', identity)
  -- Should whoever is recovering these jobs die too, another pool takes over.
  call('ZADD', 'posse:1:leases', 'XX', now, identity)
end
call('HDEL', 'posse:1:fences', identity)
return call('HKEYS', held)
