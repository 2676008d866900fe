-- Moves the last jobs of a waitlist to the front of their queue. Returns how many.

local key, queue, slots = arg(), arg(), arg()
begin_writing()
local moved, budget = 0, 4194304
while moved < 200 and budget > 0 do
  local member = call('ZRANGE', key, -1, -1)[1]
  if not member then
    slots_in_use(slots)
    if call('HDEL', CONTROLS, key) == 1 then revise_controls() end
    break
  end
  call('RPUSH', 'queue:' .. queue, string.sub(member, TICKET + 1))
  call('ZREM', key, member)
  moved, budget = moved + 1, budget - #member
end
if moved > 0 then call('SADD', 'queues', queue) end
return moved
