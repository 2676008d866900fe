-- Moves some jobs of a waitlist from an earlier release's keys to the back of its unsorted lane. Returns 1 until done.

local TICKET = 32

begin_writing()
local lane = change(lane_of(lanes_named(args.name), args.lane))
local list, moved, budget = list_of(lane), 0, args.budget
for _, old in ipairs(args.keys) do
  if not old.is_sorted and try('RENAMENX', old.key, list) == 1 then
    moved = moved + 1
  end
  while moved < 500 and budget > 0 and call('EXISTS', old.key) == 1 do
    local payload
    if old.is_sorted then
      payload = string.sub(call('ZRANGE', old.key, 0, 0)[1], TICKET + 1)
      call('LPUSH', list, payload)
      call('ZREMRANGEBYRANK', old.key, 0, 0)
    else
      payload = call('LMOVE', old.key, list, 'RIGHT', 'LEFT')
    end
    moved, budget = moved + 1, budget - #payload
  end
end
if moved > 0 then
  register(lane.lanes.ready)
  resize(lane, call('LLEN', list))
  save_lanes()
  return 1
end
for _, old in ipairs(args.keys) do
  unregister(old.key)
  call('SREM', 'posse:2:asides', old.key)
end
return 0
