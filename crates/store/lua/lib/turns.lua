-- Taking jobs from the lanes of a waitlist, in turn.
--
-- Beside what every take has, this one has the waitlist's `name`, the `most` jobs to take if there is a bound, the
-- `paused` keys, and `key_limits`. It may say that the waitlist `is_in_use`, and that its lanes `await_verdicts`.

local keys = require('keys')
local commands = require('commands')
local asides = require('asides')
local controls = require('controls')
local holding = require('holding')
local lanes = require('lanes')
local limits = require('limits')
local call = commands.call

local turns = {}

-- These keep a script short, however many lanes there are.
local MOST_TURNS, MOST_WAKINGS = 48, 48
-- How long a lane rests before it learns that it is no longer paused, and after Redis has refused to give its jobs.
local PAUSE_WAIT, REFUSAL_WAIT = 1000, 60000

local function wake_rested(waitlist)
  local due = call('ZRANGEBYSCORE', waitlist.resting, '-inf', commands.clock(), 'LIMIT', 0, MOST_WAKINGS)
  for _, lane in ipairs(lanes.get_all(waitlist, due)) do
    lanes.found_in(lane, waitlist.resting)
    lanes.wake(lane)
  end
  lanes.save()
end

-- Each rule has a `subject`, its `usual` limits, and `exceptions` by key.
local function limits_of(key, rules)
  local found = {}
  for _, rule in ipairs(key == lanes.UNSORTED and {} or rules) do
    local own = rule.exceptions[key] or rule.usual
    if own.concurrency or own.rate then
      local name = key .. ':' .. rule.subject
      found[#found + 1] = {
        slots = keys.slots .. name, starts = keys.starts .. name, is_shared = rule.is_shared, is_of_key = true,
        concurrency = own.concurrency, rate = own.rate, period = own.period,
      }
    end
  end
  return found
end

local function hold_from(pool, lane, list, count, batch)
  -- A lane that seems about to run dry is counted, so that no wrong size can strand a job.
  local size = count < lane.size and lane.size or asides.length(list)
  local wanted = math.min(count, size)
  local taken = holding.take(pool, list, wanted, batch)
  lanes.resize(lane, taken < wanted and pool.budget > 0 and 0 or size - taken)
end

-- Takes up to `count` jobs from one lane, and lets it rest if it may give no more.
local function take_turn(pool, take, lane, count, batch)
  if take.paused[lane.key] then
    return lanes.rest(lane, PAUSE_WAIT)
  end
  local list = lanes.list_of(lane)
  local own_limits = limits_of(lane.key, take.key_limits)
  local free, wait = limits.allowance(pool, own_limits, list, take.rank)
  local before = #batch.fields
  local is_held, cause = pcall(hold_from, pool, lane, list, math.min(take.await_verdicts and 1 or count, free), batch)

  local taken = #batch.fields - before
  lanes.hold(lane, taken)
  batch.turns[#batch.turns + 1] = { lane.key, taken }
  for index = before + 1, before + taken do
    limits.count(pool, own_limits, batch.fields[index])
    limits.count(pool, take.limits, batch.fields[index])
  end
  if taken == 0 then
    limits.untrack(own_limits)
  end

  if not is_held then
    error(cause, 0)
  elseif taken > 0 and take.await_verdicts then
    lanes.await_verdict(lane)
  elseif taken >= free then
    wait = taken > 0 and select(2, limits.allowance(pool, own_limits)) or wait
    lanes.rest(lane, wait > 0 and wait)
  end
end

-- Puts a lane that has had its turn back among the candidates from `first` on, by its score.
local function requeue(candidates, first, lane)
  local place, score = #candidates, lanes.score(lane)
  while place >= first and lanes.score(candidates[place]) > score do
    place = place - 1
  end
  table.insert(candidates, place + 1, lane)
end

-- Gives turns to the lanes that are next. Says how many, which is 0 if no lane is ready.
local function take_round(pool, take, waitlist, count, batch)
  local wanted = math.min(count - #batch.fields, MOST_TURNS) + 1
  local candidates = lanes.get_all(waitlist, call('ZRANGE', waitlist.ready, 0, wanted - 1))
  -- Lanes that were not read may come after this one, so the round ends at it.
  local last = candidates[wanted]
  local given = 0
  while candidates[given + 1] and candidates[given + 1] ~= last do
    if #batch.fields >= count or pool.budget <= 0 or given == MOST_TURNS then
      break
    end
    given = given + 1
    local lane = candidates[given]
    local length = math.min(lanes.turn_length(lane, candidates[given + 1]), count - #batch.fields)
    lanes.found_in(lane, waitlist.ready)
    local is_made, cause = pcall(take_turn, pool, take, lane, length, batch)
    if not is_made then
      lanes.rest(lane, REFUSAL_WAIT)
      lanes.save()
      error(cause, 0)
    elseif lanes.is_ready(lane) then
      requeue(candidates, given + 1, lane)
    end
  end
  lanes.save()
  return given
end

-- It is one of the takers of `taking`. The batch's `turns` gets each key in turn, with how many jobs it gave.
function turns.take(pool, take, count, batch)
  local waitlist = lanes.waitlist(take.name)
  take.limits = take.limits or {}
  if waitlist.rested > 0 then
    wake_rested(waitlist)
  end
  local has_ready_jobs = count > 0 and waitlist.size > waitlist.rested
  local free, wait = limits.allowance(pool, take.limits, has_ready_jobs and take.key, take.rank)
  count = math.min(count, take.most or count, free)
  local given = 0
  while #batch.fields < count and pool.budget > 0 and given < MOST_TURNS do
    local more = take_round(pool, take, waitlist, count, batch)
    given = more > 0 and given + more or MOST_TURNS
  end

  if call('EXISTS', waitlist.ready) == 1 then
    return limits.left(take.limits, free, #batch.fields), wait
  end
  local next_waking = call('ZRANGE', waitlist.resting, 0, 0, 'WITHSCORES')[2]
  if next_waking then
    return 'limited', math.max(next_waking - commands.clock(), 1)
  end
  -- A waitlist that is in use stays registered, because it would otherwise come and go with every job.
  if not take.is_in_use and controls.unregister(take.key) then
    pool.is_stale = true
  end
  return 'nothing'
end

return turns
