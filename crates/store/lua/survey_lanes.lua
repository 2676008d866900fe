-- The state of a waitlist's lanes. It shows the longest, and those that are first and last in turn.

local lanes, shown, is_shown = lanes_named(args.name), {}, {}

local function show(keys)
  for _, key in ipairs(keys) do
    if not is_shown[key] and key ~= 'ffffffffffffffff' then
      local lane = lane_of(lanes, key)
      local first = args.budget > 0 and try('LINDEX', list_of(lane), -1) or ''
      args.budget, is_shown[key] = args.budget - #first, true
      shown[#shown + 1] = {
        'key', key, 'size', lane.size, 'held', lane.held, 'is_resting', lane.saved_set == lanes.resting and 1 or 0,
        'first', first,
      }
    end
  end
end

show(call('ZRANGE', lanes.sizes, 0, args.longest - 1, 'REV'))
show(call('ZRANGE', lanes.ready, 0, 2))
show(call('ZRANGE', lanes.ready, -3, -1))
return {
  'size', lanes.size, 'resting', lanes.rested,
  'keys', call('ZCARD', lanes.sizes), 'ready_keys', call('ZCARD', lanes.ready),
  'shown', shown, 'unsorted', lane_of(lanes, 'ffffffffffffffff').size,
}
