-- Deduplication's locks, and the registry of waitlists.

local CONTROLS = 'posse:1:controls'

-- Pools stop taking jobs until they have read the new version. With nothing in it, the hash goes.
local function revise_controls()
  local time = call('TIME')
  call('HSET', CONTROLS, 'version', time[1] .. '.' .. time[2])
  if call('HLEN', CONTROLS) == 1 then call('DEL', CONTROLS) end
end

local function lock(key, jid, ttl)
  call('HSET', key, 'jid', jid)
  call('PEXPIRE', key, ttl)
end

-- Releases the lock if it is this job's. Says whether a twin was dropped while it was held.
local function unlock(key, jid)
  local state = call('HMGET', key, 'jid', 'dropped')
  return state[1] == jid and call('DEL', key) and state[2]
end

-- A waitlist is a sorted set. Each member is a payload after a ticket, which orders ties and keeps twins apart.
local TICKET = 32
