-- Moving one job. Scripts do not roll back, so the job is added to its new place before it leaves the old one.
-- Payloads are never decoded here: cjson would change them.

local now, dead_max_jobs, dead_max_age = arg(), arg(), arg()
local GONE, MOVED, BLOCKED = 0, 1, 2

local function bury(payload)
  return attempt('ZADD', 'dead', now, payload)
    and call('ZREMRANGEBYSCORE', 'dead', '-inf', now - dead_max_age)
    and call('ZREMRANGEBYRANK', 'dead', 0, -dead_max_jobs)
end

local listed = {}

local function add(kind, key, detail, payload)
  if kind == 'dead' then
    return bury(payload)
  elseif kind == 'ZADD' or kind == 'HSET' then
    return attempt(kind, key, detail, payload)
  elseif kind == 'waitlist' then
    if not listed[key] and call('HSETNX', CONTROLS, key, 1) == 1 then revise_controls() end
    listed[key] = true
    return attempt('ZADD', key, string.sub(detail, TICKET + 1), string.sub(detail, 1, TICKET) .. payload)
  elseif kind == 'aside' then
    listed[key] = listed[key] or (call('SADD', 'posse:1:asides', detail) and call('SET', 'posse:1:sifting', 1, 'EX', 10))
    return attempt('LPUSH', key, payload)
  end
  if detail ~= '' and not listed[detail] then
    listed[detail] = attempt('SADD', 'queues', detail)
  end
  return attempt(kind, key, payload)
end

-- The payload at an origin, if it is still there.
local function find(kind, key, value)
  if kind == 'held' then
    return call('HGET', key, value)
  elseif kind == 'member' then
    return call('ZSCORE', key, value) and value
  elseif kind == 'front' then
    return call('LINDEX', key, -1) == value and value
  elseif kind == 'waiting' then
    return call('ZSCORE', key, value) and string.sub(value, TICKET + 1)
  elseif kind == 'tick' then
    return tonumber(call('HGET', 'posse:1:ticks', key) or 0) < tonumber(value) and value
  end
  return value
end

local function remove(kind, key, value)
  if kind == 'held' then
    call('HDEL', key, value)
  elseif kind == 'member' or kind == 'waiting' then
    call('ZREM', key, value)
  elseif kind == 'tick' then
    call('HSET', 'posse:1:ticks', key, value)
  elseif kind == 'front' then
    call('RPOP', key)
  end
end

-- Reads one transfer from the arguments and makes it. An empty payload means "unchanged".
-- A job that is dropped for its twin gives the twin's jid.
local function transfer()
  local from, from_key, value = arg(), arg(), arg()
  local to, to_key, detail, payload = arg(), arg(), arg(), arg()
  local locking, lock_key, jid, ttl = arg()
  if locking ~= '' then lock_key, jid, ttl = arg(), arg(), arg() end
  local found = find(from, from_key, value)
  if not found then
    return GONE
  end
  payload = payload == '' and found or payload
  local owner = locking == 'take' and call('HGET', lock_key, 'jid')
  if owner and owner ~= jid then
    call('HSET', lock_key, 'dropped', 1)
    remove(from, from_key, value)
    return owner
  end
  if to ~= 'nowhere' and not add(to, to_key, detail, payload) then
    return BLOCKED
  end
  if locking == 'take' then
    lock(lock_key, jid, ttl)
  elseif locking == 'release' then
    unlock(lock_key, jid)
  end
  local is_in_place = to == 'HSET' or (from_key == to_key and from == 'member' and payload == found)
  if not is_in_place then
    remove(from, from_key, value)
  end
  return MOVED
end

local function transfers()
  local results = {}
  for index = 1, tonumber(arg()) do
    results[index] = transfer()
  end
  return results
end

