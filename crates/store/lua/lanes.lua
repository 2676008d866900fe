-- The lanes of a waitlist, one list for each key, and whose turn it is.
--
-- Each lane has `used`: its thread time so far in milliseconds, over its weight. The turn goes to the lowest score,
-- which is that and a deposit for each job that pools hold. Without the deposit, a key with slow jobs would take every
-- thread before the first of them was charged. A lane that joins, or wakes from a rest, starts from the waitlist's
-- `clock`, so that being idle earns nothing. A lane with no job, waiting or held, is forgotten.
--
-- Changes are made to tables, which `save_lanes` writes.

local DEPOSIT = 2000
-- Times are stored as whole numbers, which Redis writes and reads fastest.
local TICKS_IN_MS = 1000
-- What a lane waits for: its turn, a job to end, a time, a verdict, or a verdict that the end of a job has outdated.
local TURN, SLOT, TIME, VERDICT, OLD_VERDICT = 't', 's', 'w', 'v', 'o'

local waitlists = {}

local function lanes_named(name)
  local lanes = waitlists[name]
  if not lanes then
    lanes = {
      name = name, by_key = {}, changed = {}, ready = 'posse:2:lanes:' .. name, resting = 'posse:2:resting:' .. name,
      sizes = 'posse:2:sizes:' .. name, usage = 'posse:2:usage:' .. name,
    }
    local totals = call('HGET', lanes.usage, 'all') or '0 0 0 1'
    local at, size, rested, heaviest = string.match(totals, '(%S+) (%S+) (%S+) (%S+)')
    lanes.clock, lanes.size, lanes.rested, lanes.heaviest = at + 0, size + 0, rested + 0, heaviest + 0
    waitlists[name], waitlists[#waitlists + 1] = lanes, lanes
  end
  return lanes
end

-- The sorted set that the lane belongs in, if any.
local function set_for(lane)
  return lane.size > 0 and (lane.waits == TURN and lane.lanes.ready or lane.lanes.resting)
end

local function list_of(lane)
  return 'posse:2:lane:' .. lane.key .. ':' .. lane.lanes.name
end

local function new_lane(lanes, key, state)
  local lane = {
    lanes = lanes, key = key, used = 0, held = 0, size = 0, weight = 1, waits = TURN, wakes = 0,
    saved_size = 0, saved_set = false, is_saved = false, is_changed = false,
  }
  if state then
    local used, held, size, rest = string.match(state, '(%d+) (%d+) (%d+)(.*)')
    lane.used, lane.held, lane.size = used / TICKS_IN_MS, held + 0, size + 0
    if rest ~= '' then
      local weight, waits, wakes = string.match(rest, '(%S+) (%S+) (%S+)')
      lane.weight, lane.waits, lane.wakes = weight + 0, waits, wakes + 0
    end
    lane.saved_size, lane.saved_set, lane.is_saved = lane.size, set_for(lane), true
  end
  lanes.by_key[key] = lane
  return lane
end

local function state_of(lane)
  local state = string.format('%d %d %d', lane.used * TICKS_IN_MS + 0.5, lane.held, lane.size)
  if lane.weight == 1 and lane.waits == TURN then
    return state
  end
  return string.format('%s %g %s %d', state, lane.weight, lane.waits, lane.wakes)
end

local function lane_of(lanes, key)
  return lanes.by_key[key] or new_lane(lanes, key, call('HGET', lanes.usage, key))
end

local function read_lanes(lanes, keys)
  local unread, found = {}, {}
  for _, key in ipairs(keys) do
    unread[#unread + 1] = not lanes.by_key[key] and key or nil
  end
  for index, state in ipairs(gather('HMGET', lanes.usage, unread)) do
    found[index] = lanes.by_key[unread[index]] or new_lane(lanes, unread[index], state)
  end
  for index, key in ipairs(keys) do
    found[index] = lanes.by_key[key]
  end
  return found
end

local function change(lane)
  if not lane.is_changed then
    local changed = lane.lanes.changed
    lane.is_changed, changed[#changed + 1] = true, lane
  end
  return lane
end

-- The lane that a list's key, or a held job's field, names. It is about to be changed.
local function lane_in(text)
  local key, name = string.match(text, '^%d*:?posse:2:lane:(%x+):(.*)')
  return key and change(lane_of(lanes_named(name), key))
end

local function score_of(lane)
  return lane.used + lane.held * DEPOSIT / lane.weight
end

local function append(list, first, second)
  local length = #list
  list[length + 1], list[length + 2] = first, second
end

-- Adds what must be written for a lane to `added` and `removed`, which have a list for each of its waitlist's keys.
local function note_changes(lane, added, removed)
  local lanes, key, set, size = lane.lanes, lane.key, set_for(lane), lane.size
  if lane.saved_set and lane.saved_set ~= set then
    append(removed[lane.saved_set], key)
  end
  if set then
    local score = set == lanes.ready and score_of(lane) * TICKS_IN_MS + 0.5 or lane.wakes
    append(added[set], string.format('%d', score), key)
    lanes.has_unseen_work = lanes.has_unseen_work or (set == lanes.resting and not lane.saved_set)
  end
  if size ~= lane.saved_size and size > 0 then
    append(added[lanes.sizes], string.format('%d', size), key)
  elseif size ~= lane.saved_size then
    append(removed[lanes.sizes], key)
  end
  local is_kept = size > 0 or lane.held > 0
  if is_kept then
    append(added[lanes.usage], key, state_of(lane))
  elseif lane.is_saved then
    append(removed[lanes.usage], key)
  end
  lanes.size = lanes.size + size - lane.saved_size
  lanes.rested = lanes.rested + (set == lanes.resting and size or 0)
    - (lane.saved_set == lanes.resting and lane.saved_size or 0)
  lane.saved_size, lane.saved_set, lane.is_saved, lane.is_changed = size, set, is_kept, false
end

local function save_waitlist(lanes)
  local sets, added, removed = { lanes.ready, lanes.resting, lanes.sizes }, {}, {}
  for _, key in ipairs({ lanes.usage, unpack(sets) }) do
    added[key], removed[key] = {}, {}
  end
  for _, lane in ipairs(lanes.changed) do
    note_changes(lane, added, removed)
  end
  lanes.changed = {}
  for _, set in ipairs(sets) do
    call_with('ZREM', set, removed[set])
    call_with('ZADD', set, added[set])
  end
  -- Idle pools hear only of changes to the lanes that are ready, and must learn when to ask for this one.
  if lanes.has_unseen_work then
    call('ZADD', lanes.ready, 0, 'all')
    call('ZREM', lanes.ready, 'all')
    lanes.has_unseen_work = false
  end
  local totals = string.format('%.4f %d %d %g', lanes.clock, lanes.size, lanes.rested, lanes.heaviest)
  append(added[lanes.usage], 'all', totals)
  call_with('HSET', lanes.usage, added[lanes.usage])
  call_with('HDEL', lanes.usage, removed[lanes.usage])
  if lanes.size <= 0 and call('HLEN', lanes.usage) == 1 then
    call('DEL', lanes.usage)
  end
end

local function save_lanes()
  for _, lanes in ipairs(waitlists) do
    if lanes.changed[1] then
      save_waitlist(lanes)
    end
  end
end

-- It starts level with the least used of the next few. Each is a moment behind the last,
-- so that lanes which join together keep their order.
local function join(lane)
  local lanes = lane.lanes
  if not lanes.joined then
    local least
    for _, other in ipairs(read_lanes(lanes, call('ZRANGE', lanes.ready, 0, 3))) do
      least = math.min(least or math.huge, other.used)
    end
    lanes.clock, lanes.joined = math.max(lanes.clock, least or 0), 0
  end
  lanes.joined = lanes.joined + 1
  lane.used = math.max(lane.used, lanes.clock + lanes.joined / TICKS_IN_MS)
end

local function resize(lane, size)
  if lane.size == 0 and size > 0 then
    join(lane)
  end
  lane.size = size
end

local function wake(lane)
  lane.waits, lane.wakes = TURN, 0
  join(lane)
end

-- With no wait, it is tried again at the next half second, in case its slots are with another lane or a plain Sidekiq.
-- A long wait is cut short, in case the limit is raised.
local function rest(lane, wait)
  local now = clock()
  lane.waits = wait and TIME or SLOT
  lane.wakes = wait and now + math.min(wait, 60000) or now - now % 500 + 500
end

-- The clock moves by no more than an even share of the time, so that a stream of new keys cannot hold it still. Time
-- that no other lane was ready for is not held against this one.
local function charge(lane, time, weight)
  local lanes = lane.lanes
  lane.weight, lanes.heaviest = weight, math.max(lanes.heaviest, weight)
  if lane.is_saved and time > 0 then
    lanes.count = lanes.count or math.max(call('HLEN', lanes.usage) - 1, 1)
    lane.used = lane.used + time / weight
    local least = lanes.size == lanes.rested and lane.used or 0
    lanes.clock = math.max(lanes.clock + time / lanes.count / lanes.heaviest, least)
  end
end

-- One of its jobs is no longer held. One that `is_returning` to it never ran, and has freed nothing of a gem's.
local function leave(lane, is_returning)
  lane.held = math.max(lane.held - 1, 0)
  local awaits_verdict = lane.waits == VERDICT or lane.waits == OLD_VERDICT
  if is_returning and lane.has_verdict then
    return
  elseif lane.waits == SLOT or (awaits_verdict and is_returning) then
    wake(lane)
  elseif awaits_verdict then
    lane.waits = OLD_VERDICT
  end
end

local function follow(lane, verdict)
  lane.has_verdict = true
  if verdict.is_refused and (verdict.wait or lane.waits ~= OLD_VERDICT) then
    rest(lane, verdict.wait)
  else
    wake(lane)
  end
end

