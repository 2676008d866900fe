-- Begins a pool's use of a new connection, and lists what the pool holds.
--
-- The new fence shuts out any exchange that is still on its way over an older connection, so the list is final.

local identity, fence, held, lease = arg(), arg(), arg(), arg()
begin_writing()
if call('ZSCORE', 'posse:1:revoked', identity) then
  return false
end
-- A resume can itself arrive late.
local function connection(text)
  return tonumber(string.match(text or '0', '^%d+'))
end
if connection(call('HGET', 'posse:1:fences', identity) or nil) < connection(fence) then
  call('HSET', 'posse:1:fences', identity, fence)
end
call('ZADD', 'posse:1:leases', clock() + lease, identity)
return call('HKEYS', held)
