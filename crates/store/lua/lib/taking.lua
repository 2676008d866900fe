-- Taking jobs from each kind of source.
--
-- A take has a `kind`, a `key`, a `share` of the pool's room, and perhaps `limits`, a `rank`, and `may_be_large`.
-- Each taker fills a batch, and gives what the source has left: 'nothing', 'more', 'limited' or 'crowded'. It may also
-- give the milliseconds after which to ask again.

local keys = require('keys')
local commands = require('commands')
local asides = require('asides')
local holding = require('holding')
local call = commands.call

local taking = {}

-- How long a queue is kept for a pool that has jobs to hold back, and how soon another pool should ask again.
local RESERVATION, RESERVATION_WAIT = 2000, 20
-- A queue that is no longer than this is sorted without asking about Redis's memory.
local SHORT_QUEUE = 8

local function mentions_any(payloads, names)
  for _, payload in ipairs(payloads) do
    for _, name in ipairs(names) do
      if not payload or string.find(payload, name, 1, true) then
        return true
      end
    end
  end
  return false
end

local function has_jobs(list)
  local aside = asides.of(list)
  return call('EXISTS', list) == 1 or (aside and call('EXISTS', aside) == 1)
end

local function take_under_limits(pool, take, count, batch)
  local limits = require('limits')
  local free, wait = limits.allowance(pool, take.limits, count > 0 and has_jobs(take.key) and take.key, take.rank)
  holding.take(pool, take.key, math.min(count, free), batch)
  for _, field in ipairs(batch.fields) do
    limits.count(pool, take.limits, field)
  end
  return limits.left(take.limits, free, #batch.fields), wait
end

local takers = {}

-- `holdable` names the classes whose jobs may go to a waitlist. To keep their order, only one pool at a time has such
-- jobs in hand. A take that is only for sorting has `crowded_from`: the share of Redis's memory at which it stops.
function takers.queue(pool, take, count, batch)
  local reservation = take.holdable and keys.sorter .. take.key
  if reservation and (call('GET', reservation) or pool.identity) ~= pool.identity then
    return 'limited', RESERVATION_WAIT
  end
  if take.crowded_from and call('LLEN', take.key) > SHORT_QUEUE and require('memory').share() > take.crowded_from then
    return 'crowded'
  end

  local left, wait = 'more', 0
  if take.limits then
    left, wait = take_under_limits(pool, take, count, batch)
  else
    holding.take(pool, take.key, count, batch)
  end
  if reservation and mentions_any(batch.jobs, take.holdable) then
    call('SET', reservation, pool.identity, 'PX', RESERVATION)
    batch.is_reserved = true
  end
  -- Reading an emptied list last asks Redis for a message at its next push.
  return has_jobs(take.key) and left or 'nothing', wait
end

function takers.waitlist(pool, take, count, batch)
  return require('turns').take(pool, take, count, batch)
end

-- Due jobs that must pass through the app's client middleware are held like any others.
function takers.set(pool, take, count, batch)
  local payloads, times = require('due').read(take.key, pool.dead.now, count, pool.budget, true)
  for index, payload in ipairs(payloads) do
    call('HSET', pool.held, string.format('%d:', pool.next_id) .. take.key, payload)
    batch.jobs[index] = payload
    batch.due_at[index] = times[index]
    pool.next_id = pool.next_id + 1
    pool.budget = pool.budget - #payload
    call('ZREM', take.key, payload)
  end
  return 'nothing'
end

-- Makes the takes in order, and adds a result for each. What one take leaves of its share goes to the next. A take that
-- fails holds up no other. A take with a `budget` uses no more of the pool's than that.
function taking.fetch(pool, takes, results)
  local room = 0
  for _, take in ipairs(takes) do
    local batch = { jobs = {}, fields = {}, turns = {}, due_at = {}, may_be_large = take.may_be_large }
    local spared = math.max(pool.budget - (take.budget or pool.budget), 0)
    room = room + take.share
    pool.budget = pool.budget - spared
    local is_made, left, wait = pcall(takers[take.kind], pool, take, room, batch)
    pool.budget = pool.budget + spared
    room = room - #batch.jobs
    results[#results + 1] = {
      'jobs', batch.jobs,
      'turns', batch.turns,
      'due_at', batch.due_at,
      'left', (not is_made and { 'refused', tostring(left) }) or (left == 'limited' and { left, wait }) or left,
      'is_reserved', batch.is_reserved or false,
    }
  end
end

return taking
