-- The registry of waitlists, and the order within one.

local function register(key)
  if call('HSETNX', CONTROLS, key, args.key_paths and args.key_paths[key] or 1) == 1 then
    revise_controls()
  end
end

-- Says whether it was registered.
local function unregister(list)
  local was_registered = call('HDEL', CONTROLS, list.key, list.sorted or list.key) > 0
  if was_registered then
    revise_controls()
  end
  return was_registered
end

-- In format 1 a waitlist is a sorted set, and each member is a payload after a ticket of this many bytes.
local TICKET = 32

-- Moves a range of those jobs to the front of the list. Returns how many.
local function absorb(list, first, last)
  local members = list.sorted and call('ZRANGE', list.sorted, first, last) or {}
  for index = #members, 1, -1 do
    call('RPUSH', list.key, string.sub(members[index], TICKET + 1))
    call('ZREM', list.sorted, members[index])
  end
  return #members
end

-- Those jobs are taken first, so one that goes back to the front must join them. Says whether there are any.
local function precede(sorted, payload)
  local first = call('ZRANGE', sorted, 0, 0, 'WITHSCORES')[2]
  return first and call('ZADD', sorted, first - 1, string.format('%032.0f', math.abs(first - 1)) .. payload)
end

-- Several pools may fill one list, and a batch may arrive after one that left the queue later. So the sizes of the
-- latest batches are kept for a moment, and the `count` jobs just pushed are moved ahead of those.
local function keep_order(key, taken_at, count)
  local arrivals, later = 'posse:2:arrivals:' .. key, 0
  for _, batch in ipairs(call('ZRANGEBYSCORE', arrivals, taken_at + 1, '+inf')) do
    later = later + string.match(batch, '%d+$')
  end
  call('ZADD', arrivals, taken_at, string.format('%.0f:%d', taken_at, count))
  call('ZREMRANGEBYRANK', arrivals, 0, -33)
  call('PEXPIRE', arrivals, 2000)
  if later == 0 then
    return
  end
  local newest, reordered = call('LRANGE', key, 0, count + math.min(later, 5000) - 1), {}
  for index = count, 1, -1 do
    reordered[#reordered + 1] = newest[index]
  end
  for index = #newest, count + 1, -1 do
    reordered[#reordered + 1] = newest[index]
  end
  call('LTRIM', key, #newest, -1)
  call_with('LPUSH', key, reordered)
end

