-- Begins a pool's use of a new connection, and lists what the pool holds.
--
-- A fence is `<connection>/<last exchange>/<lease>`. The new one shuts out any exchange that is still on its way over
-- an older connection, so the list is final.
--
-- Input
--   identity, held      the pool, and the key of its hash of jobs
--   connection, lease   how often the pool has connected, and its lease in milliseconds
-- Reply
--   false if its lease was revoked, or else:
--   exchange            the number of its last exchange that changed anything
--   fields              those of its hash

local args = ...
local keys = require('keys')
local commands = require('commands')
local call = commands.call

commands.begin_writing()
if call('ZSCORE', keys.revoked, args.identity) then
  return false
end
local connection, exchange = string.match(call('HGET', keys.fences, args.identity) or '0/0/0', '^(%d+)/(%d+)/')
-- A resume can itself arrive late.
if tonumber(connection) < args.connection then
  call('HSET', keys.fences, args.identity, string.format('%d/%s/%d', args.connection, exchange, args.lease))
end
call('ZADD', keys.leases, commands.clock() + args.lease, args.identity)
return { 'exchange', exchange, 'fields', call('HKEYS', args.held) }
