-- One pool's round trip: settle what has finished, then take what there is room for.
--
-- KEYS are the queues to take from. Redis tracks a key that was read, so reading an emptied queue last asks for a
-- message at its next push.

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

local id, budget, max_size = tonumber(arg()), tonumber(arg()), tonumber(arg())
local oversized = 0

-- Holds up to `count` jobs from the front of `list`, as coming from `source`. Returns them, and whether any are left.
local function take(list, source, count)
  local taken, suffix = {}, ':' .. source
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
      return taken, false
    end
    if #fields > 0 then
      call('HSET', held, unpack(fields))
    end
    call('LTRIM', list, 0, -used - 1)
    count = used < wanted and 0 or count - used
  end
  return taken, call('EXISTS', list) == 1
end

-- What one queue leaves of its share goes to the next.
local takes, room = {}, 0
for index, key in ipairs(KEYS) do
  room = room + arg()
  local taken, has_more = take(key, key, room)
  room = room - #taken
  takes[index] = { has_more and 1 or 0, taken }
end

-- Due jobs that must pass through the app's client middleware are held like any others.
local claimed = {}
for index, set in ipairs({ 'retry', 'schedule' }) do
  local count = tonumber(arg())
  claimed[index] = count > 0 and call('ZRANGEBYSCORE', set, '-inf', now, 'LIMIT', 0, count) or {}
  for _, payload in ipairs(claimed[index]) do
    call('HSET', held, string.format('%d:%s', id, set), payload)
    call('ZREM', set, payload)
    id = id + 1
  end
end

return { moved, takes, claimed, oversized }
