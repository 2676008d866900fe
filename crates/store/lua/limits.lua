-- How many jobs the limits of a class let start.

-- A slot names a held job, and counts for as long as that job is held. So however a job leaves its pool, by an outcome
-- or by recovery, its slot is free in the same step.
local function slots_in_use(key)
  local slots, used = call('HGETALL', key), 0
  for index = 1, #slots, 2 do
    local slot, split = slots[index], tonumber(slots[index + 1])
    if call('HEXISTS', string.sub(slot, 1, split), string.sub(slot, split + 1)) == 1 then
      used = used + 1
    else
      call('HDEL', key, slot)
    end
  end
  return used
end

-- How many more may start, and the milliseconds until one more may if that is known.
local function allowance(limits)
  local used, free, wait = slots_in_use(limits.slots), math.huge, 0
  if limits.concurrency then
    free = limits.concurrency - used
  end
  if limits.host_slot then
    free = math.min(free, 1 - slots_in_use(limits.host_slot))
  end
  if limits.rate then
    local now = clock()
    call('ZREMRANGEBYSCORE', limits.starts, '-inf', now - limits.period)
    local excess = call('ZCARD', limits.starts) - limits.rate
    if excess >= 0 then
      wait = call('ZRANGE', limits.starts, excess, excess, 'WITHSCORES')[2] + limits.period - now
    end
    free = math.min(free, -excess)
  end
  return free, wait
end

local function count_against(limits, held, field)
  if limits.concurrency then
    call('HSET', limits.slots, held .. field, #held)
  end
  if limits.host_slot then
    call('HSET', limits.host_slot, held .. field, #held)
  end
  if limits.rate then
    call('ZADD', limits.starts, clock(), held .. field)
    call('PEXPIRE', limits.starts, limits.period)
  end
end

