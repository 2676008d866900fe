-- Taking jobs from the lanes of a waitlist, in turn.

-- These keep a script short, however many lanes there are.
local MOST_TURNS, MOST_WAKINGS = 128, 128
-- How long a lane waits for a verdict, or to learn that it is no longer paused.
local VERDICT_WAIT, PAUSE_WAIT = 5000, 1000

local function wake_rested(lanes)
  for _, key in ipairs(call('ZRANGEBYSCORE', lanes.resting, '-inf', clock(), 'LIMIT', 0, MOST_WAKINGS)) do
    local lane = change(lane_of(lanes, key))
    lane.saved_set = lanes.resting
    wake(lane)
    save_lane(lane)
  end
end

local function limits_of(key, rules)
  local limits = {}
  for _, rule in ipairs(rules) do
    local own, name = rule.exceptions[key] or rule.usual, key .. ':' .. rule.subject
    if own.concurrency or own.rate then
      limits[#limits + 1] = {
        slots = 'posse:2:slots:' .. name, starts = 'posse:2:starts:' .. name, is_shared = true, is_of_key = true,
        concurrency = own.concurrency, rate = own.rate, period = own.period,
      }
    end
  end
  return limits
end

-- Takes up to `count` jobs from one lane, and lets it rest if it may give no more.
local function take_turn(take, lane, count, taken)
  if take.paused[lane.key] then
    return rest(lane, PAUSE_WAIT)
  end
  local limits, before = limits_of(lane.key, take.key_limits), #taken
  local free, wait = allowance(limits, lane.list)
  local from = { key = lane.list, suffix = ':' .. lane.list }
  take_counted(from, math.min(count, free, take.awaits_verdicts and 1 or count), taken, take.limits, limits)
  local got = #taken - before
  lane.held, lane.size = lane.held + got, call('LLEN', lane.list)
  if got > 0 and take.awaits_verdicts then
    lane.waits, lane.wakes = VERDICT, clock() + VERDICT_WAIT
  elseif got >= free then
    wait = got > 0 and select(2, allowance(limits)) or wait
    rest(lane, wait > 0 and wait)
  end
end

-- Says what is left. `runs` gets each key in turn, with how many jobs it gave.
function TAKERS.lanes(take, count, taken, runs)
  local lanes = lanes_named(take.name)
  if lanes.rested > 0 then
    wake_rested(lanes)
  end
  local free, wait = allowance(take.limits, count > 0 and lanes.size > lanes.rested and take.key)
  count = math.min(count, take.most or count, free)
  for _ = 1, MOST_TURNS do
    local first = #taken < count and budget > 0 and call('ZRANGE', lanes.ready, '0', '1', 'WITHSCORES') or {}
    if not first[1] then
      break
    end
    -- Its turn lasts until its deposits have put it behind the next.
    local lane, before = change(lane_of(lanes, first[1])), #taken
    local turn = first[4] and math.floor((first[4] - first[2]) * lane.weight / DEPOSIT) + 1 or count
    lane.saved_set = lanes.ready
    local is_made, cause = pcall(take_turn, take, lane, math.min(turn, count - before), taken)
    runs[#runs + 1], runs[#runs + 2] = lane.key, #taken - before
    if not is_made then
      rest(lane, 60000)
      save_lanes()
      error(cause, 0)
    end
    save_lane(lane)
  end
  save_lanes()

  local next_waking = call('ZRANGE', lanes.resting, 0, 0, 'WITHSCORES')[2]
  if call('EXISTS', lanes.ready) == 1 then
    return left_under(take.limits, free, #taken), wait
  elseif next_waking then
    return 'limited', math.max(next_waking - clock(), 1)
  elseif not take.are_in_use and unregister(take) then
    is_stale = true
  end
  return 'nothing'
end

