-- Ends a pool's right to its jobs, and lists them. Gives false if the pool is to be left alone.

local identity, now, remembered = args.identity, clock(), 7 * 24 * 3600 * 1000
begin_writing()
if args.is_certain then
  call('ZREM', REVOKED, identity)
  -- Should whoever is recovering these jobs die too, another pool takes over.
  call('ZADD', LEASES, 'XX', now, identity)
else
  local lease_end = call('ZSCORE', LEASES, identity)
  if not lease_end or tonumber(lease_end) > now then
    return false
  end
  -- The pool may only be frozen. This tells it, should it wake, that Redis has not merely forgotten it.
  call('ZADD', REVOKED, now, identity)
  call('ZREMRANGEBYSCORE', REVOKED, '-inf', now - remembered)
  call('PEXPIRE', REVOKED, remembered)
end
call('HDEL', FENCES, identity)
return call('HKEYS', args.held)
