-- Taking jobs from the lanes of a waitlist, in turn.

-- These keep a script short, however many lanes there are.
local MOST_TURNS, MOST_WAKINGS = 48, 48
-- How long a lane waits for a verdict, or to learn that it is no longer paused.
local VERDICT_WAIT, PAUSE_WAIT = 5000, 1000

local function wake_rested(lanes)
  local keys = call('ZRANGEBYSCORE', lanes.resting, '-inf', clock(), 'LIMIT', 0, MOST_WAKINGS)
  for _, lane in ipairs(read_lanes(lanes, keys)) do
    lane.saved_set = lanes.resting
    wake(change(lane))
  end
  save_lanes()
end

local function limits_of(key, rules)
  local limits = {}
  for _, rule in ipairs(key == 'ffffffffffffffff' and {} or rules) do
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

-- The jobs that have left their lanes and are yet to be held, as the fields and values of the pool's hash.
local popped = {}

local function hold_popped(taken)
  local entries = popped
  popped = {}
  local is_held, cause = pcall(call_with, 'HSET', args.held, entries)
  for index = #entries - 1, is_held and math.huge or 1, -2 do
    local lane = lane_in(entries[index])
    lane.held, lane.size, taken[#taken] = lane.held - 1, call('RPUSH', list_of(lane), entries[index + 1]), nil
    next_id = next_id - 1
  end
  if not is_held then
    error(cause, 0)
  end
end

local function pop(lane, list, count, taken)
  for _ = 1, count do
    local payload = budget > 0 and call('RPOP', list)
    if not payload then
      break
    end
    append(popped, string.format('%d:', next_id) .. list, payload)
    taken[#taken + 1], next_id, budget, lane.held = payload, next_id + 1, budget - #payload, lane.held + 1
  end
  lane.size = call('LLEN', list)
end

-- Takes up to `count` jobs from one lane, and lets it rest if it may give no more.
local function take_turn(take, lane, count, taken)
  if take.paused[lane.key] then
    return rest(lane, PAUSE_WAIT)
  end
  local list, first_id, limits = list_of(lane), next_id, limits_of(lane.key, take.key_limits)
  local free, wait = allowance(limits, list)
  pop(lane, list, math.min(count, free, take.awaits_verdicts and 1 or count), taken)
  if limits[1] or take.limits[1] then
    hold_popped(taken)
    for id = first_id, next_id - 1 do
      count_against(limits, string.format('%d:', id) .. list)
      count_against(take.limits, string.format('%d:', id) .. list)
    end
  end
  local got = next_id - first_id
  if got > 0 and take.awaits_verdicts then
    lane.waits, lane.wakes = VERDICT, clock() + VERDICT_WAIT
  elseif got >= free then
    wait = got > 0 and select(2, allowance(limits)) or wait
    rest(lane, wait > 0 and wait)
  end
end

-- Puts a lane that has had its turn back among those from `first` on.
local function line_up(line, first, lane)
  local place, score = #line, score_of(lane)
  while place >= first and score_of(line[place]) > score do
    place = place - 1
  end
  table.insert(line, place + 1, lane)
end

-- Gives turns to the lanes that are next. Says how many, which is 0 if none is ready.
local function take_round(take, lanes, count, taken, runs)
  local wanted = math.min(count - #taken, MOST_TURNS) + 1
  local line, turns = read_lanes(lanes, call('ZRANGE', lanes.ready, 0, wanted - 1)), 0
  -- Lanes that were not read may come after this one.
  local last = line[wanted]
  while line[turns + 1] and line[turns + 1] ~= last and #taken < count and budget > 0 and turns < MOST_TURNS do
    turns = turns + 1
    local lane, rival, before = change(line[turns]), line[turns + 1], #taken
    -- Its turn lasts until its deposits have put it behind the next.
    local lead = rival and math.max(score_of(rival) - score_of(lane), 0) or math.huge
    lane.saved_set, take.lane = lanes.ready, lane
    take_turn(take, lane, math.min(math.floor(lead * lane.weight / DEPOSIT) + 1, count - before), taken)
    append(runs, lane.key, #taken - before)
    if set_for(lane) == lanes.ready then
      line_up(line, turns + 1, lane)
    end
  end
  return turns
end

local function take_rounds(take, lanes, count, taken, runs)
  local turns = 0
  while #taken < count and budget > 0 and turns < MOST_TURNS do
    local more = take_round(take, lanes, count, taken, runs)
    save_lanes()
    turns = more > 0 and turns + more or MOST_TURNS
  end
end

-- Says what is left. `runs` gets each key in turn, with how many jobs it gave.
function TAKERS.lanes(take, count, taken, runs)
  local lanes = lanes_named(take.name)
  if lanes.rested > 0 then
    wake_rested(lanes)
  end
  local free, wait = allowance(take.limits, count > 0 and lanes.size > lanes.rested and take.key)
  local is_made, cause = pcall(take_rounds, take, lanes, math.min(count, take.most or count, free), taken, runs)
  if not is_made and take.lane then
    append(runs, take.lane.key, #taken)
    rest(change(take.lane), 60000)
  end
  local is_held, refusal = pcall(hold_popped, taken)
  save_lanes()
  if not (is_made and is_held) then
    error(is_made and refusal or cause, 0)
  end

  local next_waking = call('ZRANGE', lanes.resting, 0, 0, 'WITHSCORES')[2]
  if call('EXISTS', lanes.ready) == 1 then
    return left_under(take.limits, free, #taken), wait
  elseif next_waking then
    return 'limited', math.max(next_waking - clock(), 1)
  elseif not take.are_in_use and unregister(take.key) then
    is_stale = true
  end
  return 'nothing'
end

