-- The lanes of a waitlist, one list for each key, and whose turn it is.
--
-- Each lane has `used`: its thread time so far in milliseconds, over its weight. The turn goes to the lowest score,
-- which is `used` and a deposit for each job that pools hold. Without the deposit, a key with slow jobs would take
-- every thread before the first of them was charged. A lane that joins, or wakes from a rest, starts from the
-- waitlist's `clock`, so that being idle earns nothing. A lane with no job, waiting or held, is forgotten.
--
-- These functions change tables, which `lanes.save` writes to Redis.

local keys = require('keys')
local commands = require('commands')
local call = commands.call

local lanes = {}

local DEPOSIT = 2000
-- Times are stored as whole numbers, which Redis writes and reads fastest.
local TICKS_IN_MS = 1000
-- What a lane waits for: its turn, a job to end, a time, a verdict, or a verdict that the end of a job has outdated.
local TURN, SLOT, TIME, VERDICT, OLD_VERDICT = 't', 's', 'w', 'v', 'o'
-- How long a lane waits for a verdict, and the longest that it rests, in case its limit is raised.
local VERDICT_WAIT, LONGEST_REST = 5000, 60000

-- The key of the lane whose jobs' keys have not been read.
lanes.UNSORTED = 'ffffffffffffffff'

-- The waitlists that this script has read, by name and in order.
local by_name, in_order = {}, {}

-- Reading

function lanes.waitlist(name)
  if not by_name[name] then
    local totals = call('HGET', keys.usage .. name, 'all') or '0 0 0 1'
    local clock, size, rested, heaviest = string.match(totals, '(%S+) (%S+) (%S+) (%S+)')
    by_name[name] = {
      name = name, by_key = {}, changed = {},
      ready = keys.ready .. name, resting = keys.resting .. name,
      sizes = keys.sizes .. name, usage = keys.usage .. name,
      clock = tonumber(clock), size = tonumber(size), rested = tonumber(rested), heaviest = tonumber(heaviest),
    }
    in_order[#in_order + 1] = by_name[name]
  end
  return by_name[name]
end

-- The sorted set that the lane belongs in, or false if it has no jobs.
local function set_for(lane)
  return lane.size > 0 and (lane.waits == TURN and lane.waitlist.ready or lane.waitlist.resting)
end

local function decode(waitlist, key, state)
  local lane = {
    waitlist = waitlist, key = key, used = 0, held = 0, size = 0, weight = 1, waits = TURN, wakes_at = 0,
    saved_size = 0, saved_set = false, is_saved = false, is_changed = false,
  }
  if state then
    local used, held, size, rest = string.match(state, '(%d+) (%d+) (%d+)(.*)')
    lane.used = used / TICKS_IN_MS
    lane.held = held + 0
    lane.size = size + 0
    if rest ~= '' then
      local weight, waits, wakes_at = string.match(rest, '(%S+) (%S+) (%S+)')
      lane.weight = weight + 0
      lane.waits = waits
      lane.wakes_at = wakes_at + 0
    end
    lane.saved_size = lane.size
    lane.saved_set = set_for(lane)
    lane.is_saved = true
  end
  waitlist.by_key[key] = lane
  return lane
end

local function encode(lane)
  local state = string.format('%d %d %d', lane.used * TICKS_IN_MS + 0.5, lane.held, lane.size)
  if lane.weight == 1 and lane.waits == TURN then
    return state
  end
  return string.format('%s %g %s %d', state, lane.weight, lane.waits, lane.wakes_at)
end

function lanes.get(waitlist, key)
  return waitlist.by_key[key] or decode(waitlist, key, call('HGET', waitlist.usage, key))
end

-- The same for a list of keys, in one command.
function lanes.get_all(waitlist, wanted)
  local unread, is_listed = {}, {}
  for _, key in ipairs(wanted) do
    if not (waitlist.by_key[key] or is_listed[key]) then
      unread[#unread + 1] = key
      is_listed[key] = true
    end
  end
  for index, state in ipairs(commands.gather('HMGET', waitlist.usage, unread)) do
    decode(waitlist, unread[index], state)
  end
  local found = {}
  for index, key in ipairs(wanted) do
    found[index] = waitlist.by_key[key]
  end
  return found
end

-- The lane that a list's key, or a held job's field, names. Gives nil if that is not a lane's.
function lanes.named_in(text)
  local key, name = string.match(text, '^%d*%+?:?' .. keys.lane .. '(%x+):(.*)')
  return key and lanes.get(lanes.waitlist(name), key)
end

-- The key of the list that has the lane's jobs.
function lanes.list_of(lane)
  return keys.lane .. lane.key .. ':' .. lane.waitlist.name
end

function lanes.is_ready(lane)
  return lane.size > 0 and lane.waits == TURN
end

function lanes.score(lane)
  return lane.used + lane.held * DEPOSIT / lane.weight
end

-- How many jobs the lane gives in a turn: as many as it takes for their deposits to put it behind its rival.
function lanes.turn_length(lane, rival)
  local lead = rival and math.max(lanes.score(rival) - lanes.score(lane), 0) or math.huge
  return math.floor(lead * lane.weight / DEPOSIT) + 1
end

-- Changing

local function change(lane)
  if not lane.is_changed then
    local changed = lane.waitlist.changed
    changed[#changed + 1] = lane
    lane.is_changed = true
  end
end

-- The lane was found in this sorted set. It is removed from there at the save, unless it belongs there.
function lanes.found_in(lane, set)
  change(lane)
  lane.saved_set = set
end

-- A lane starts level with the least used of the next few. Each is a moment behind the last, so that lanes which join
-- together keep their order.
local function join(lane)
  local waitlist = lane.waitlist
  if not waitlist.joined then
    local least
    for _, other in ipairs(lanes.get_all(waitlist, call('ZRANGE', waitlist.ready, 0, 3))) do
      least = math.min(least or math.huge, other.used)
    end
    waitlist.clock = math.max(waitlist.clock, least or 0)
    waitlist.joined = 0
  end
  waitlist.joined = waitlist.joined + 1
  lane.used = math.max(lane.used, waitlist.clock + waitlist.joined / TICKS_IN_MS)
end

function lanes.resize(lane, size)
  change(lane)
  if lane.size == 0 and size > 0 then
    join(lane)
  end
  lane.size = math.max(size, 0)
end

function lanes.wake(lane)
  change(lane)
  lane.waits = TURN
  lane.wakes_at = 0
  join(lane)
end

-- Ends a rest that was to last until a time, because the limit or the pause behind it may have changed.
function lanes.wake_if_timed(lane)
  if lane.waits == TIME then
    lanes.wake(lane)
  end
end

-- Rests the lane for `wait` milliseconds, or else until one of its jobs ends. In that case it is also tried at the next
-- half second, in case its slots are with another lane or a plain Sidekiq.
function lanes.rest(lane, wait)
  local now = commands.clock()
  change(lane)
  lane.waits = wait and TIME or SLOT
  lane.wakes_at = wait and now + math.min(wait, LONGEST_REST) or now - now % 500 + 500
end

-- The lane gives no more jobs until sidekiq-throttled has judged the one that it just gave.
function lanes.await_verdict(lane)
  change(lane)
  lane.waits = VERDICT
  lane.wakes_at = commands.clock() + VERDICT_WAIT
end

-- A verdict has `is_refused`, and perhaps a `wait` in milliseconds.
function lanes.follow_verdict(lane, verdict)
  lane.has_verdict = true
  if verdict.is_refused and (verdict.wait or lane.waits ~= OLD_VERDICT) then
    lanes.rest(lane, verdict.wait)
  else
    lanes.wake(lane)
  end
end

-- Adds milliseconds of thread time. The clock moves by no more than an even share of that, so that a stream of new
-- keys cannot hold it still. Time that no other lane was ready for is not held against this one.
function lanes.charge(lane, time, weight)
  local waitlist = lane.waitlist
  change(lane)
  lane.weight = weight
  waitlist.heaviest = math.max(waitlist.heaviest, weight)
  if lane.is_saved and time > 0 then
    waitlist.count = waitlist.count or math.max(call('HLEN', waitlist.usage) - 1, 1)
    lane.used = lane.used + time / weight
    local least = waitlist.size == waitlist.rested and lane.used or 0
    waitlist.clock = math.max(waitlist.clock + time / waitlist.count / waitlist.heaviest, least)
  end
end

-- A pool has come to hold this many more of the lane's jobs.
function lanes.hold(lane, count)
  change(lane)
  lane.held = lane.held + count
end

-- One of the lane's jobs is no longer held. A job that `is_returning` to the lane never ran, and has freed nothing of
-- sidekiq-throttled's.
function lanes.let_go(lane, is_returning)
  local awaits_verdict = lane.waits == VERDICT or lane.waits == OLD_VERDICT
  change(lane)
  lane.held = math.max(lane.held - 1, 0)
  if is_returning and lane.has_verdict then
    return
  elseif lane.waits == SLOT or (awaits_verdict and is_returning) then
    lanes.wake(lane)
  elseif awaits_verdict then
    lane.waits = OLD_VERDICT
  end
end

-- Saving

local function append(list, first, second)
  local length = #list
  list[length + 1] = first
  list[length + 2] = second
end

-- Adds what must be written for a lane to `added` and `removed`, which have a list for each of its waitlist's keys.
local function note_changes(lane, added, removed)
  local waitlist, key, size = lane.waitlist, lane.key, lane.size
  local set = set_for(lane)
  if lane.saved_set and lane.saved_set ~= set then
    append(removed[lane.saved_set], key)
  end
  if set then
    local score = set == waitlist.ready and lanes.score(lane) * TICKS_IN_MS + 0.5 or lane.wakes_at
    append(added[set], string.format('%d', score), key)
    waitlist.has_unseen_work = waitlist.has_unseen_work or (set == waitlist.resting and not lane.saved_set)
  end
  if size ~= lane.saved_size and size > 0 then
    append(added[waitlist.sizes], string.format('%d', size), key)
  elseif size ~= lane.saved_size then
    append(removed[waitlist.sizes], key)
  end
  local is_kept = size > 0 or lane.held > 0
  if is_kept then
    append(added[waitlist.usage], key, encode(lane))
  elseif lane.is_saved then
    append(removed[waitlist.usage], key)
  end

  waitlist.size = waitlist.size + size - lane.saved_size
  waitlist.rested = waitlist.rested + (set == waitlist.resting and size or 0)
    - (lane.saved_set == waitlist.resting and lane.saved_size or 0)
  lane.saved_size = size
  lane.saved_set = set
  lane.is_saved = is_kept
  lane.is_changed = false
end

local function save_waitlist(waitlist)
  local sets = { waitlist.ready, waitlist.resting, waitlist.sizes }
  local added, removed = {}, {}
  for _, key in ipairs({ waitlist.usage, unpack(sets) }) do
    added[key] = {}
    removed[key] = {}
  end
  for _, lane in ipairs(waitlist.changed) do
    note_changes(lane, added, removed)
  end
  waitlist.changed = {}
  for _, set in ipairs(sets) do
    commands.call_with('ZREM', set, removed[set])
    commands.call_with('ZADD', set, added[set])
  end
  -- Idle pools hear only of changes to the set of ready lanes, and must learn when to ask for a lane that rests.
  if waitlist.has_unseen_work then
    call('ZADD', waitlist.ready, 0, 'all')
    call('ZREM', waitlist.ready, 'all')
    waitlist.has_unseen_work = false
  end
  local totals = string.format('%.4f %d %d %g', waitlist.clock, waitlist.size, waitlist.rested, waitlist.heaviest)
  append(added[waitlist.usage], 'all', totals)
  commands.call_with('HSET', waitlist.usage, added[waitlist.usage])
  commands.call_with('HDEL', waitlist.usage, removed[waitlist.usage])
  if waitlist.size <= 0 and call('HLEN', waitlist.usage) == 1 then
    call('DEL', waitlist.usage)
  end
end

-- Must follow any change, even after an error, because a job in a lane that is not saved would never have a turn.
function lanes.save()
  for _, waitlist in ipairs(in_order) do
    if waitlist.changed[1] then
      save_waitlist(waitlist)
    end
  end
end

return lanes
