-- The lanes of a waitlist, one list for each key, and whose turn it is.
--
-- Each lane has `used`: its thread time so far in milliseconds, over its weight. The turn goes to the lowest score,
-- which is that and a deposit for each job that pools hold. Without the deposit, a key with slow jobs would take every
-- thread before the first of them was charged. A lane that joins, or wakes from a rest, starts from the waitlist's
-- `clock`, so that being idle earns nothing. A lane with no job, waiting or held, is forgotten.
--
-- Changes are made to tables, which `save_lanes` writes.

local DEPOSIT = 2000
-- What a lane waits for: its turn, a job to end, a time, a verdict, or a verdict that the end of a job has outdated.
local TURN, SLOT, TIME, VERDICT, OLD_VERDICT = 't', 's', 'w', 'v', 'o'

local waitlists, changed_lanes = {}, {}

local function lanes_named(name)
  local lanes = waitlists[name]
  if not lanes then
    lanes = {
      name = name, by_key = {}, ready = 'posse:2:lanes:' .. name, resting = 'posse:2:resting:' .. name,
      sizes = 'posse:2:sizes:' .. name, usage = 'posse:2:usage:' .. name,
    }
    local at, size, rested, heaviest = string.match(call('HGET', lanes.usage, 'all') or '0 0 0 1', '(%S+) (%S+) (%S+) (%S+)')
    lanes.clock, lanes.size, lanes.rested, lanes.heaviest = tonumber(at), tonumber(size), tonumber(rested), tonumber(heaviest)
    waitlists[name] = lanes
  end
  return lanes
end

-- The sorted set that the lane belongs in, if any.
local function set_for(lane)
  return lane.size > 0 and (lane.waits == TURN and lane.lanes.ready or lane.lanes.resting)
end

local function lane_of(lanes, key)
  local lane = lanes.by_key[key]
  if lane then
    return lane
  end
  lane = {
    lanes = lanes, key = key, list = 'posse:2:lane:' .. key .. ':' .. lanes.name, used = 0, held = 0, size = 0,
    weight = 1, waits = TURN, wakes = 0, saved_size = 0, saved_set = false, is_saved = false, is_changed = false,
  }
  local state = call('HGET', lanes.usage, key)
  if state then
    local used, held, size, weight, waits, wakes = string.match(state, '(%S+) (%S+) (%S+) (%S+) (%S+) (%S+)')
    lane.used, lane.held, lane.size, lane.weight = tonumber(used), tonumber(held), tonumber(size), tonumber(weight)
    lane.waits, lane.wakes = waits, tonumber(wakes)
    lane.saved_size, lane.saved_set, lane.is_saved = lane.size, set_for(lane), true
  end
  lanes.by_key[key] = lane
  return lane
end

local function change(lane)
  if not lane.is_changed then
    lane.is_changed, changed_lanes[#changed_lanes + 1] = true, lane
  end
  return lane
end

-- The lane that a list's key, or a held job's field, names. It is about to be changed.
local function lane_in(text)
  local key, name = string.match(text, '^%d*:?posse:2:lane:(%x+):(.*)')
  return key and change(lane_of(lanes_named(name), key))
end

local function save_lane(lane)
  local lanes, key, set = lane.lanes, lane.key, set_for(lane)
  if lane.saved_set and lane.saved_set ~= set then
    call('ZREM', lane.saved_set, key)
  end
  if set then
    local score = set == lanes.ready and lane.used + lane.held * DEPOSIT / lane.weight or lane.wakes
    call('ZADD', set, string.format('%.4f', score), key)
  end
  if lane.size ~= lane.saved_size and lane.size > 0 then
    call('ZADD', lanes.sizes, string.format('%d', lane.size), key)
  elseif lane.size ~= lane.saved_size then
    call('ZREM', lanes.sizes, key)
  end
  local is_kept = lane.size > 0 or lane.held > 0
  if is_kept then
    local state = string.format('%.4f %d %d %g %s %.0f', lane.used, lane.held, lane.size, lane.weight, lane.waits, lane.wakes)
    call('HSET', lanes.usage, key, state)
  elseif lane.is_saved then
    call('HDEL', lanes.usage, key)
  end
  lanes.size = lanes.size + lane.size - lane.saved_size
  lanes.rested = lanes.rested + (set == lanes.resting and lane.size or 0) - (lane.saved_set == lanes.resting and lane.saved_size or 0)
  lane.saved_size, lane.saved_set, lane.is_saved, lane.is_changed, lanes.is_changed = lane.size, set, is_kept, false, true
end

local function save_lanes()
  for _, lane in ipairs(changed_lanes) do
    if lane.is_changed then
      save_lane(lane)
    end
  end
  changed_lanes = {}
  for _, lanes in pairs(waitlists) do
    if lanes.is_changed then
      call('HSET', lanes.usage, 'all', string.format('%.4f %d %d %g', lanes.clock, lanes.size, lanes.rested, lanes.heaviest))
      if lanes.size <= 0 and call('HLEN', lanes.usage) == 1 then
        call('DEL', lanes.usage)
      end
      lanes.is_changed = false
    end
  end
end

-- Each is a moment behind the last, so that lanes which join together keep their order.
local function join(lane)
  local lanes = lane.lanes
  if not lanes.has_read_next then
    local next_key = call('ZRANGE', lanes.ready, 0, 0)[1]
    lanes.clock = math.max(lanes.clock, next_key and lane_of(lanes, next_key).used or 0)
    lanes.has_read_next = true
  end
  lanes.clock = lanes.clock + 0.0001
  lane.used = math.max(lane.used, lanes.clock)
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
    lanes.clock = math.max(lanes.clock + time / lanes.count / lanes.heaviest, lanes.size == lanes.rested and lane.used or 0)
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

