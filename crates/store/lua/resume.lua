-- Begins a pool's use of a new connection, and lists what the pool holds. Gives false if its lease was revoked.
--
-- A fence is `<connection>/<last exchange>/<lease>`. The new one shuts out any exchange that is still on its way over
-- an older connection, so the list is final.

begin_writing()
if call('ZSCORE', REVOKED, args.identity) then
  return false
end
local connection, exchange = string.match(call('HGET', FENCES, args.identity) or '0/0/0', '^(%d+)/(%d+)/')
-- A resume can itself arrive late.
if tonumber(connection) < args.connection then
  call('HSET', FENCES, args.identity, string.format('%d/%s/%d', args.connection, exchange, args.lease))
end
call('ZADD', LEASES, clock() + args.lease, args.identity)
return { 'exchange', exchange, 'fields', call('HKEYS', args.held) }
