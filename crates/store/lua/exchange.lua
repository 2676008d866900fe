-- One pool's round trip: settle what has finished, then take what there is room for.
--
-- KEYS are the controls and the lists to take from. Redis before 7.2 tracks only the keys that a script declares.

if call('HGET', FENCES, args.identity) ~= args.fence then
  return false
end
begin_writing()

-- A job that Redis has forgotten is likely to be back at the front of where it came from.
local function remove_copy(back, payload)
  if back.set then
    return try('ZREM', back.set, payload)
  end
  for _, key in ipairs(back.lists) do
    if try('LPOS', key, payload, 'RANK', -1, 'MAXLEN', 5000) then
      return call('LREM', key, -1, payload)
    end
  end
end

-- The number is recorded first, so that the pool can tell what an error midway has left undone.
if args.changes then
  call('HSET', FENCES, args.identity, args.next_fence)
end

for _, back in ipairs(args.write_backs) do
  local payload = ARGV[back.payload]
  local lane, is_new = lane_in(back.field), call('HSET', args.held, back.field, payload) == 1
  remove_copy(back, payload)
  count_against(back.limits, back.field)
  if lane then
    lane.held, lane.size = lane.held + (is_new and 1 or 0), call('LLEN', list_of(lane))
  end
  if back.lock and call('EXISTS', back.lock.key) == 0 then
    take_lock(back.lock.key, back.lock.jid, back.lock.ttl)
  end
end

-- With no limit in force nothing sweeps a lost pool's slots away, so they lapse in a week unless one comes to be.
for _, slot in ipairs(args.new_slots) do
  if try('HSET', slot.key, args.held .. slot.field, #args.held) == 1 and call('HLEN', slot.key) == 1 then
    call('EXPIRE', slot.key, 7 * 86400)
  end
end

-- Counting twice does no harm, so it comes before the jobs are let go.
tally_all(args.tallies)
advance_batches()
answer_cancellations(args.answers)
call_with('HDEL', args.held, args.done)

for _, usage in ipairs(args.usage) do
  local lanes = lanes_named(usage.name)
  for index, lane in ipairs(read_lanes(lanes, usage.charged)) do
    charge(change(lane), usage.micros[index] / 1000, usage.weights[index])
  end
  for _, lane in ipairs(read_lanes(lanes, usage.left)) do
    leave(change(lane))
  end
end

for _, refund in ipairs(args.refunds) do
  local lane = call('ZREM', refund.key, args.held .. refund.field) == 1 and lane_in(refund.field)
  if lane and lane.waits == TIME then
    wake(lane)
  end
end

for _, verdict in ipairs(args.verdicts) do
  follow(change(lane_of(lanes_named(verdict.name), verdict.lane)), verdict)
end

local moved = transfer_all(args.moves)

-- These are free already, and would be swept away at the next take, if there were one.
for _, slot in ipairs(args.freed) do
  free_slot(slot)
end

for _, unlock in ipairs(args.unlocks) do
  local successor = unlock.successor
  if release_lock(unlock.lock) and successor and pcall(add, successor.to, ARGV[successor.payload]) then
    take_lock(unlock.lock.key, successor.jid, unlock.lock.ttl)
  end
end

for _, lock in ipairs(args.renewals) do
  if call('HGET', lock.key, 'jid') == lock.jid and call('PTTL', lock.key) < lock.ttl then
    call('PEXPIRE', lock.key, lock.ttl)
  end
end

for _, queue in ipairs(args.sorted) do
  if call('GET', 'posse:2:sorter:' .. queue) == args.identity then
    call('DEL', 'posse:2:sorter:' .. queue)
  end
end

local fetched = {}
is_stale = (call('HGET', CONTROLS, 'version') or '') ~= args.controls
for _, takes in ipairs(is_stale and {} or args.fetches) do
  fetch(takes, fetched)
end

show_slots_to_limit_fetch()

local reply = conclude(fetched, is_stale)
for _, item in ipairs({
  'moved', moved,
  'callback_queues', callback_queues,
  'cancelled', args.cancellable and asked_among(args.cancellable, fetched) or {},
  'notices', args.wants_notices and take_notices() or {},
}) do
  reply[#reply + 1] = item
end
return reply
