-- Sets fields of the controls, and removes those that come with no value. `lanes` are the keys that are concerned.

begin_writing()
for _, change in ipairs(args.changes) do
  if change.value then
    call('HSET', CONTROLS, change.field, change.value)
  else
    call('HDEL', CONTROLS, change.field)
  end
end
revise_controls()

-- A lane that rests until a time would not notice that its limit or its pause has changed.
for _, field in ipairs(args.lanes[1] and call('HKEYS', CONTROLS) or {}) do
  local name = string.match(field, '^posse:2:lanes:(.*)')
  for _, key in ipairs(name and args.lanes or {}) do
    local lane = lane_of(lanes_named(name), key)
    if lane.waits == TIME then
      wake(change(lane))
    end
  end
end
save_lanes()
