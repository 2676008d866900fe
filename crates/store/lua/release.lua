-- Moves the last jobs of a waitlist's longest lanes to the front of their queue. Returns how many.

local lanes, moved, budget = lanes_named(args.name), 0, args.budget
begin_writing()
for _ = 1, 100 do
  local key = call('ZRANGE', lanes.sizes, -1, -1)[1]
  if not key then
    unregister(lanes.ready)
    break
  end
  local lane = change(lane_of(lanes, key))
  lane.size = call('LLEN', list_of(lane))
  while lane.size > 0 and moved < 200 and budget > 0 do
    budget = budget - #call('LMOVE', list_of(lane), args.queue.key, 'LEFT', 'RIGHT')
    moved, lane.size = moved + 1, lane.size - 1
  end
  save_lanes()
  if moved == 200 or budget <= 0 then
    break
  end
end
if moved > 0 then
  call('SADD', 'queues', args.queue.name)
end
return moved
