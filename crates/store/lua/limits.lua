-- How many jobs the limits of a class, a queue or a key let start.

-- Once a limit is lifted, nothing sweeps away the slots of a pool that is lost. So slots lapse a week after their last use.
local SLOTS_LAST = 7 * 86400

-- A slot names a held job, and counts for as long as that job is held. So however a job leaves its pool, by an outcome
-- or by recovery, its slot is free in the same step. Gives how many are in use, and how many by this pool.
local function slots_in_use(key)
  local slots, used, own = call('HGETALL', key), 0, 0
  for index = 1, #slots, 2 do
    local slot, split = slots[index], tonumber(slots[index + 1])
    local held = string.sub(slot, 1, split)
    if call('HEXISTS', held, string.sub(slot, split + 1)) == 1 then
      used, own = used + 1, own + (held == args.held and 1 or 0)
    else
      call('HDEL', key, slot)
    end
  end
  if used > 0 then
    call('EXPIRE', key, SLOTS_LAST)
  end
  return used, own
end

-- The process that stands for all pools in sidekiq-limit_fetch's lists. Runners keep its heartbeat.
local POOLS, QUEUE_SLOTS = 'posse-pools', 'posse:2:slots:all:queue:'

-- The jobs of a queue that pools hold, and the entries of plain Sidekiq processes in one of that gem's lists.
local function limit_fetch_count(list, queue)
  local used, own = slots_in_use(QUEUE_SLOTS .. queue)
  for _, process in ipairs(call('LRANGE', 'limit_fetch:' .. list .. ':' .. queue, 0, -1)) do
    used = used + (process == POOLS and 0 or 1)
  end
  return used, own
end

-- The queues whose slots have changed, each with whether that gem is known to be in use.
local recounted = {}

local function free_slot(slot)
  try('HDEL', slot.key, args.held .. slot.field)
  local queue = string.match(slot.key, '^' .. QUEUE_SLOTS .. '(.*)')
  if queue then
    recounted[queue] = recounted[queue] or false
  end
end

-- Shows the pools' jobs in the gem's lists, in the step that takes or frees them, for plain Sidekiq processes to count.
local function show_slots_to_limit_fetch()
  for queue, is_in_use in pairs(recounted) do
    if is_in_use or try('EXISTS', 'limit_fetch:busy:' .. queue) == 1 then
      local entries = {}
      for index = 1, slots_in_use(QUEUE_SLOTS .. queue) do
        entries[index] = POOLS
      end
      for _, list in ipairs({ 'limit_fetch:probed:' .. queue, 'limit_fetch:busy:' .. queue }) do
        try('LREM', list, 0, POOLS)
        pcall(call_with, 'RPUSH', list, entries)
      end
    end
  end
end

-- An app may change that gem's keys at any time, so they are read at each take.
local function limit_fetch_allowance(gem)
  local function setting(name, queue)
    return call('GET', 'limit_fetch:' .. name .. ':' .. queue)
  end
  for _, earlier in ipairs(gem.earlier) do
    local exempt = setting('block', earlier)
    local is_exempt = not exempt or string.find(',' .. exempt .. ',', ',' .. gem.queue .. ',', 1, true)
    if not is_exempt and limit_fetch_count('busy', earlier) > 0 then
      return 0
    end
  end
  local in_all = tonumber(setting('limit', gem.queue) or '')
  local in_each = tonumber(setting('process_limit', gem.queue) or '')
  if setting('pause', gem.queue) then
    return 0
  elseif not (in_all or in_each) then
    return math.huge
  end
  local busy, own = limit_fetch_count('probed', gem.queue)
  return math.floor(math.min((in_all or math.huge) - busy, (in_each or math.huge) - own))
end

-- How many more may start, and the milliseconds until one more may if that is known.
local function free_under(limit)
  local free, wait = limit.limit_fetch and limit_fetch_allowance(limit.limit_fetch) or math.huge, 0
  if limit.concurrency then
    free = math.min(free, limit.concurrency - slots_in_use(limit.slots))
  end
  if limit.rate then
    local now = clock()
    call('ZREMRANGEBYSCORE', limit.starts, '-inf', now - limit.period)
    local excess = call('ZCARD', limit.starts) - limit.rate
    if excess >= 0 then
      wait = call('ZRANGE', limit.starts, excess, excess, 'WITHSCORES')[2] + limit.period - now
    end
    free = math.min(free, -excess)
  end
  return free, wait
end

-- A pool that frees a slot asks for the next job in the same step, so one list could keep a limit to itself. A list
-- that is refused therefore gets a place in line, which lapses if nobody asks after it. A slot that is kept for another
-- pool is idle until that asks again, so none is kept until the list has waited for PATIENCE.
local PATIENCE, LAPSE = 1000, 750

local function after_earlier_lists(limit, list, free, wait)
  local line = 'posse:2:line:' .. limit.slots
  local entries, places, now = call('HGETALL', line), {}, nil
  if #entries == 0 and free > 0 then
    return free
  end
  now = clock()
  for index = 1, #entries, 2 do
    local since, lapses, asker = string.match(entries[index + 1], '(%d+) (%d+) (.*)')
    if tonumber(lapses) < now then
      call('HDEL', line, entries[index])
    else
      places[entries[index]] = { since = tonumber(since), is_ours = asker == args.identity and not limit.is_of_key }
    end
  end
  local since = places[list] and places[list].since or now + 1
  for _, other in pairs(places) do
    if other.since < since and (other.is_ours or other.since + PATIENCE <= now) then
      free = free - 1
    end
  end
  if free > 0 then
    call('HDEL', line, list)
  else
    call('HSET', line, list, string.format('%.0f %.0f %s', math.min(since, now), now + wait + LAPSE, args.identity))
    if call('PTTL', line) < wait + LAPSE then
      call('PEXPIRE', line, wait + LAPSE)
    end
  end
  return free
end

-- The same under all these limits. With `list`, it is asked for the jobs of the list that has that key.
local function allowance(limits, list)
  local least, longest = math.huge, 0
  for _, limit in ipairs(limits) do
    local free, wait = free_under(limit)
    if list and limit.is_shared and (limit.concurrency or limit.rate) then
      free = after_earlier_lists(limit, list, free, wait)
    end
    least, longest = math.min(least, free), math.max(longest, wait)
  end
  return least, longest
end

local function count_against(limits, field)
  for _, limit in ipairs(limits) do
    call('HSET', limit.slots, args.held .. field, #args.held)
    call('EXPIRE', limit.slots, SLOTS_LAST)
    if limit.limit_fetch then
      recounted[limit.limit_fetch.queue] = true
    end
    if limit.rate then
      call('ZADD', limit.starts, clock(), args.held .. field)
      call('PEXPIRE', limit.starts, limit.period)
    end
  end
end

