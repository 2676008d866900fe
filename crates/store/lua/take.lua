-- Taking jobs, and holding them for the pool.

local next_id, budget, oversized, is_stale = args.first_id, args.budget, 0, false

-- Holds up to `count` jobs from the front of a list, and adds them to `taken`.
local function take_from_list(take, count, taken)
  local format, suffix, max_job_size = string.format, take.suffix, args.max_job_size
  while count > 0 and budget > 0 do
    local wanted = math.min(count, 128)
    local payloads, entries, size, used = call('LRANGE', take.key, -wanted, -1), {}, 0, 0
    for index = #payloads, 1, -1 do
      local payload = payloads[index]
      if #payload > max_job_size and pcall(bury, payload) then
        oversized = oversized + 1
      else
        entries[size + 1], entries[size + 2] = format('%d', next_id + size / 2) .. suffix, payload
        size = size + 2
      end
      used, budget = used + 1, budget - #payload
      if budget <= 0 then
        break
      end
    end
    if used == 0 then
      return
    end
    call_with('HSET', args.held, entries)
    local _, cause = try('LTRIM', take.key, 0, -used - 1)
    if cause then
      for index = 1, size, 2 do
        call('HDEL', args.held, entries[index])
      end
      error(cause, 0)
    end
    local before = #taken
    for index = 1, size / 2 do
      taken[before + index] = entries[2 * index]
    end
    next_id = next_id + size / 2
    count = used < wanted and 0 or count - used
  end
end

-- Each of these two says what is left. Reading an emptied list last asks Redis for a message at its next push.
local function take_from_queue(take, count, taken)
  take_from_list(take, count, taken)
  return call('EXISTS', take.key) == 1 and 'more' or 'nothing'
end

local function take_from_waitlist(take, count, taken)
  local limits, first_id = take.limits, next_id
  local free, wait = allowance(limits)
  count = math.min(count, take.most or count, free)
  local absorbed = count > 0 and absorb(take, 0, math.min(count, 128) - 1) or 0
  take_from_list(take, absorbed > 0 and absorbed or count, taken)
  for id = first_id, next_id - 1 do
    count_against(limits, args.held, string.format('%d', id) .. take.suffix)
  end
  if call('EXISTS', take.sorted or take.key, take.key) > 0 then
    -- A rate that has just been used up is asked again, to learn the wait.
    local is_limited = free <= 0 or (#taken >= free and not limits.rate)
    return is_limited and 'limited' or 'more', wait
  end
  -- The list of a limited class stays registered, as it would otherwise come and go with every job.
  if not (take.sorted and (limits.concurrency or limits.rate)) and unregister(take) then
    is_stale = true
  end
  return 'nothing'
end

-- Due jobs that must pass through the app's client middleware are held like any others.
local function take_from_set(take, count, taken)
  for _, payload in ipairs(call('ZRANGEBYSCORE', take.key, '-inf', args.dead.now, 'LIMIT', 0, count)) do
    if budget <= 0 then
      break
    end
    call('HSET', args.held, string.format('%d', next_id) .. take.suffix, payload)
    taken[#taken + 1], next_id, budget = payload, next_id + 1, budget - #payload
    call('ZREM', take.key, payload)
  end
  return 'nothing'
end

local TAKERS = { queue = take_from_queue, waitlist = take_from_waitlist, set = take_from_set }

-- What one take leaves of its share goes to the next. One that fails holds up no other.
local function fetch(takes, results)
  local room = 0
  for _, take in ipairs(takes) do
    local taken = {}
    room = room + take.share
    local is_made, left, wait = pcall(TAKERS[take.kind], take, room, taken)
    room = room - #taken
    if is_made then
      results[#results + 1] = { 'jobs', taken, 'left', left, 'wait', wait or 0 }
    else
      results[#results + 1] = { 'jobs', taken, 'left', 'refused', 'cause', tostring(left) }
    end
  end
end

