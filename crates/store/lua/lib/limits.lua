-- How many jobs the limits of a class, a queue or a key let start.
--
-- A limit has the keys of its `slots` and its `starts`, and any of: a `concurrency`; a `rate` with its `period` in
-- milliseconds; `limit_fetch`, with a `queue` and the `earlier` queues that may block it. `is_shared` is set if several
-- lists may wait for the limit, and `is_of_key` if it is one key's. A pool has its `identity`, and the key `held`.

local keys = require('keys')
local commands = require('commands')
local slots = require('slots')
local call = commands.call

local limits = {}

-- A slot that is kept for another pool's list is idle until that pool asks again. So none is kept until the list has
-- waited for this many milliseconds.
local WAIT_BEFORE_KEEPING = 1000
-- A list stops contending if nobody has asked after it for this long.
local LAPSE = 750
-- A list that has given way to another of its own pool's asks again after this long. The other list has been asked by
-- then, and may have left the slot unused because of some other limit.
local YIELD_WAIT = 20

-- Gives how many more jobs may start, and the milliseconds until one more may if that is known.
local function free_under(pool, limit)
  local free, wait = math.huge, 0
  if limit.limit_fetch then
    free = require('limit_fetch').allowance(limit.limit_fetch.queue, limit.limit_fetch.earlier, pool.held)
  end
  if limit.concurrency then
    free = math.min(free, limit.concurrency - slots.count(limit.slots, pool.held))
  end
  if limit.rate then
    local now = commands.clock()
    call('ZREMRANGEBYSCORE', limit.starts, '-inf', now - limit.period)
    local excess = call('ZCARD', limit.starts) - limit.rate
    if excess >= 0 then
      wait = call('ZRANGE', limit.starts, excess, excess, 'WITHSCORES')[2] + limit.period - now
    end
    free = math.min(free, -excess)
  end
  return free, wait
end

-- The lists that wait for a limit, by their keys. Those that have lapsed are removed.
local function read_contenders(key, entries, now)
  local contenders = {}
  for index = 1, #entries, 2 do
    local since, lapses_at, asker = string.match(entries[index + 1], '(%d+) (%d+) (.*)')
    if tonumber(lapses_at) < now then
      call('HDEL', key, entries[index])
    else
      local identity, order, position = string.match(asker, '^(.*) (%x+)/(%d+)$')
      contenders[entries[index]] = {
        since = tonumber(since), identity = identity or asker, order = order, position = tonumber(position),
      }
    end
  end
  return contenders
end

-- Whether a queue that comes earlier in the contender's strict order is waiting too.
local function is_outranked(contender, contenders)
  for _, other in pairs(contender.order and contenders or {}) do
    if other.order == contender.order and other.position < contender.position then
      return true
    end
  end
  return false
end

-- A pool that frees a slot asks for the next job in the same step, so one list could keep a limit to itself. A list
-- that is refused therefore becomes a contender, and goes before lists that come later. Between queues that are in one
-- strict order, the order decides instead: `rank` then has an id for the `order` and the queue's `position` in it.
-- No slot is kept for a list that is outranked, because three lists could otherwise wait for each other in a circle.
local function after_contenders(pool, limit, list, rank, free, wait)
  local key = keys.contenders .. limit.slots
  local entries = call('HGETALL', key)
  if #entries == 0 and free > 0 then
    if limit.is_of_key then
      commands.untrack(key)
    end
    return free, wait
  end

  local now = commands.clock()
  local contenders = read_contenders(key, entries, now)
  local since = contenders[list] and contenders[list].since or now + 1
  local own = { order = rank and rank.order, position = rank and rank.position }
  contenders[list] = own
  if is_outranked(own, contenders) then
    free = 0
  end
  local has_yielded = false
  for _, other in pairs(free > 0 and contenders or {}) do
    local is_ours = other.identity == pool.identity and not limit.is_of_key
    local is_ahead = other ~= own and other.since < since and (is_ours or other.since + WAIT_BEFORE_KEEPING <= now)
    if is_ahead and not is_outranked(other, contenders) then
      free = free - 1
      has_yielded = has_yielded or is_ours
    end
  end

  if free > 0 then
    call('HDEL', key, list)
    return free, wait
  end
  local asker = rank and string.format('%s %s/%d', pool.identity, rank.order, rank.position) or pool.identity
  call('HSET', key, list, string.format('%.0f %.0f %s', math.min(since, now), now + wait + LAPSE, asker))
  if call('PTTL', key) < wait + LAPSE then
    call('PEXPIRE', key, wait + LAPSE)
  end
  return free, has_yielded and YIELD_WAIT or wait
end

-- Gives how many more jobs may start under all these limits, and the milliseconds until one more may, or 0.
-- With `list`, the question is asked for the waiting jobs of the list that has that key, whose queue has this `rank`.
function limits.allowance(pool, all, list, rank)
  local least, longest = math.huge, 0
  for _, limit in ipairs(all) do
    local free, wait = free_under(pool, limit)
    if list and limit.is_shared and (limit.concurrency or limit.rate) then
      free, wait = after_contenders(pool, limit, list, rank, free, wait)
    end
    least = math.min(least, free)
    longest = math.max(longest, wait)
  end
  return least, longest
end

-- Counts the held job with this field against each limit.
function limits.count(pool, all, field)
  for _, limit in ipairs(all) do
    slots.add(limit.slots, pool.held, field)
    if limit.limit_fetch then
      slots.changed_queues[limit.limit_fetch.queue] = true
    end
    if limit.rate then
      call('ZADD', limit.starts, commands.clock(), pool.held .. field)
      call('PEXPIRE', limit.starts, limit.period)
    end
  end
end

-- For the limits of one key, after `allowance` has read them and no job has been counted against them.
function limits.untrack(all)
  for _, limit in ipairs(all) do
    if limit.concurrency and call('EXISTS', limit.slots) == 0 then
      commands.untrack(limit.slots)
    end
    if limit.rate and call('EXISTS', limit.starts) == 0 then
      commands.untrack(limit.starts)
    end
  end
end

-- Stops counting a held job that never ran against a rate limit. Says whether the job was still being counted.
function limits.refund(pool, starts, field)
  return call('ZREM', starts, pool.held .. field) == 1
end

-- What to say of a list that still has jobs, once `taken` of the `free` places are used. A rate that has just been
-- used up is asked again, to learn the wait.
function limits.left(all, free, taken)
  for _, limit in ipairs(all) do
    if limit.rate and free > 0 then
      return 'more'
    end
  end
  return taken >= free and 'limited' or 'more'
end

return limits
