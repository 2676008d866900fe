-- One pool's round trip: settle what has finished, then take what there is room for.
--
-- KEYS are the controls, then the queues and waitlists to take from, and last perhaps the summons. Redis tracks a key
-- that was read, so reading an emptied queue last asks for a message at its next push.

local identity, fence, held = arg(), arg(), arg()
if call('HGET', 'posse:1:fences', identity) ~= fence then
  return false
end
begin_writing()

-- `unpack` has room for a few thousand values.
local done = tonumber(arg())
for first = 1, done, 1000 do
  call('HDEL', held, unpack(ARGV, cursor + first, cursor + math.min(first + 999, done)))
end
cursor = cursor + done

local moved = transfers()

for _ = 1, tonumber(arg()) do
  local key, jid, ttl, next_jid, queue, payload = arg(), arg(), arg(), arg(), arg(), arg()
  if unlock(key, jid) and payload ~= '' and add('LPUSH', 'queue:' .. queue, queue, payload) then
    lock(key, next_jid, ttl)
  end
end

for _ = 1, tonumber(arg()) do
  call('ZREM', 'posse:1:starts:' .. arg(), held .. arg())
end

local is_stale = (call('HGET', CONTROLS, 'version') or '') ~= arg()
local id, budget, max_size = tonumber(arg()), tonumber(arg()), tonumber(arg())
local due_count, summons = tonumber(arg()), arg() == 'true'
local first_id, oversized = id, 0
local EMPTY, MORE, LIMITED = 0, 1, 2

-- Holds up to `count` jobs from the front of a queue. Returns what is left there, and them.
local function take(list, count)
  local taken, suffix = {}, ':' .. list
  while count > 0 and budget > 0 do
    local wanted = math.min(count, 128)
    local payloads = attempt('LRANGE', list, -wanted, -1) or {}
    local fields, used = {}, 0
    for index = #payloads, 1, -1 do
      local payload = payloads[index]
      if #payload > max_size and bury(payload) then
        oversized = oversized + 1
      else
        fields[#fields + 1] = string.format('%d', id) .. suffix
        fields[#fields + 1] = payload
        taken[#taken + 1] = payload
        id = id + 1
      end
      used, budget = used + 1, budget - #payload
      if budget <= 0 then
        break
      end
    end
    if used == 0 then
      return EMPTY, taken
    end
    if #fields > 0 then
      call('HSET', held, unpack(fields))
    end
    call('LTRIM', list, 0, -used - 1)
    count = used < wanted and 0 or count - used
  end
  return call('EXISTS', list), taken
end

-- The same for a waitlist. If its class is at a limit, the wait comes last.
local function take_waiting(list, count, gate)
  local taken, free, wait = {}, allowance(gate)
  while #taken < math.min(count, gate.most, free) and budget > 0 do
    local member = call('ZRANGE', list, 0, 0)[1]
    if not member then break end
    local field, payload = string.format('%d:%s', id, list), string.sub(member, TICKET + 1)
    call('HSET', held, field, payload)
    call('ZREMRANGEBYRANK', list, 0, 0)
    admit(gate, held, field)
    taken[#taken + 1], id, budget = payload, id + 1, budget - #payload
  end
  if call('EXISTS', list) == 1 then
    -- A rate that has just been used up is asked again, to learn the wait.
    local is_limited = math.min(free, gate.most) <= 0 or (#taken >= free and gate.rate == 0)
    return is_limited and LIMITED or MORE, taken, wait
  end
  if gate.concurrency + gate.rate == 0 and call('HDEL', CONTROLS, list) == 1 then
    revise_controls()
    is_stale = true
  end
  return EMPTY, taken
end

-- What one leaves of its share goes to the next.
local takes, room, awaits_summons = {}, 0, KEYS[#KEYS] == SUMMONS
for index = 2, is_stale and 0 or #KEYS - (awaits_summons and 1 or 0) do
  local key = KEYS[index]
  room = room + arg()
  local is_queue = string.sub(key, 1, 6) == 'queue:'
  takes[index - 1] = is_queue and { take(key, room) } or { take_waiting(key, room, read_gate()) }
  room = room - #takes[index - 1][2]
end

-- A pool with more than one job, or no more room, is busy.
if summons or (id > first_id and (room == 0 or call('HLEN', held) > 1)) then
  summon()
end
local is_summoned = awaits_summons and call('EXISTS', SUMMONS) or 0

-- Due jobs that must pass through the app's client middleware are held like any others.
local claimed = {}
for index, set in ipairs({ 'retry', 'schedule' }) do
  claimed[index] = due_count > 0 and call('ZRANGEBYSCORE', set, '-inf', now, 'LIMIT', 0, due_count) or {}
  for _, payload in ipairs(claimed[index]) do
    call('HSET', held, string.format('%d:%s', id, set), payload)
    call('ZREM', set, payload)
    id = id + 1
  end
end

return { moved, takes, claimed, oversized, is_stale and 1 or 0, is_summoned, call('TIME') }
