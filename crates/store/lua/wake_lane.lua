-- Ends the rest of one key's lanes, whose limits have changed.

begin_writing()
for _, name in ipairs(args.names) do
  local lane = lane_of(lanes_named(name), args.lane)
  if lane.waits == TIME then
    wake(change(lane))
  end
end
save_lanes()
