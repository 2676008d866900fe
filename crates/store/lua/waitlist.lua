-- Taking jobs from a waitlist, as far as the limits of its class allow.

-- A slot names a held job, and counts for as long as that job is held. So however a job leaves its pool, by an outcome
-- or by recovery, its slot is free in the same step.
local function slots_in_use(key)
  local slots, used = call('HGETALL', key), 0
  for index = 1, #slots, 2 do
    local slot, split = slots[index], slots[index + 1]
    if call('HEXISTS', string.sub(slot, 1, split), string.sub(slot, split + 1)) == 1 then
      used = used + 1
    else
      call('HDEL', key, slot)
    end
  end
  return used
end

-- How many more jobs may start, and the milliseconds until one more may if that is known.
local function allowance(gate)
  local used, free, wait = slots_in_use(gate.slots), math.huge, 0
  if gate.concurrency > 0 then free = gate.concurrency - used end
  if gate.rate > 0 then
    call('ZREMRANGEBYSCORE', gate.starts, '-inf', gate.now - gate.period)
    local left = gate.rate - call('ZCARD', gate.starts)
    if left <= 0 then
      -- Negating 0 would give `-0`, which Redis before 7.2 refuses as an index.
      local excess = math.abs(left)
      wait = call('ZRANGE', gate.starts, excess, excess, 'WITHSCORES')[2] + gate.period - gate.now
    end
    free = math.min(free, left)
  end
  return free, wait
end

local function admit(gate, held, field)
  if gate.concurrency > 0 then call('HSET', gate.slots, held .. field, #held) end
  if gate.rate > 0 then
    call('ZADD', gate.starts, gate.now, held .. field)
    call('PEXPIRE', gate.starts, gate.period)
  end
end

local function read_gate()
  local class = arg()
  return {
    slots = 'posse:1:slots:' .. class, starts = 'posse:1:starts:' .. class, now = clock(),
    most = tonumber(arg()), concurrency = tonumber(arg()), rate = tonumber(arg()), period = tonumber(arg()),
  }
end
