-- Puts some of the jobs that a command set aside back at the front of their list. Returns 1 while any may remain.
-- It does nothing during another command's turn.

local function restore(registry, name, aside, key)
  if call('EXISTS', aside) == 0 then
    call('SREM', registry, name)
  elseif call('RENAMENX', aside, key) == 0 then
    for _ = 1, 500 do
      if not call('LMOVE', aside, key, 'LEFT', 'RIGHT') then
        break
      end
    end
  end
  return 1
end

begin_writing()
if (call('GET', args.editor.key) or args.editor.token) ~= args.editor.token then
  return 0
end
local queue = call('SRANDMEMBER', args.asides.queues)
if queue then
  return restore(args.asides.queues, queue, 'posse:1:aside:' .. queue, 'queue:' .. queue)
end
local waitlist = call('SRANDMEMBER', args.asides.waitlists)
if waitlist then
  local lane = lane_in(waitlist)
  register(lane and lane.lanes.ready or waitlist)
  restore(args.asides.waitlists, waitlist, 'posse:2:aside:' .. waitlist, waitlist)
  if lane then
    resize(lane, call('LLEN', waitlist))
    save_lanes()
  end
  return 1
end
return 0
