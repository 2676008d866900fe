-- Ends a pool's right to its jobs, and lists them.
--
-- Input
--   identity, held      the pool, and the key of its hash of jobs
--   is_certain          whether its process is known to have ended
-- Reply
--   the fields of its hash, or false if its lease has not run out and it may be alive

local args = ...
local keys = require('keys')
local commands = require('commands')
local call = commands.call

local REMEMBERED = 7 * 86400 * 1000

local identity = args.identity
local now = commands.clock()
commands.begin_writing()
if args.is_certain then
  call('ZREM', keys.revoked, identity)
  -- Should whoever is recovering these jobs die too, another pool takes over.
  call('ZADD', keys.leases, 'XX', now, identity)
else
  local lease_end = call('ZSCORE', keys.leases, identity)
  if not lease_end or tonumber(lease_end) > now then
    return false
  end
  -- The pool may only be frozen. This tells it, should it wake, that Redis has not merely forgotten it.
  call('ZADD', keys.revoked, now, identity)
  call('ZREMRANGEBYSCORE', keys.revoked, '-inf', now - REMEMBERED)
  call('PEXPIRE', keys.revoked, REMEMBERED)
end
call('HDEL', keys.fences, identity)
return call('HKEYS', args.held)
