-- Deduplication. A lock has the `digest` that twins share, the `jid` of the job, and a `ttl` in milliseconds.

local keys = require('keys')
local commands = require('commands')
local call = commands.call

local locks = {}

local function read(lock)
  local key = keys.lock .. lock.digest
  local state = call('HMGET', key, 'jid', 'dropped')
  if not state[1] then
    commands.untrack(key)
  end
  return key, state[1] == lock.jid, state[2]
end

-- Gives the jid of the twin that has the lock, if one has. The push is then to be dropped, and the lock notes that.
function locks.twin(lock)
  local key = keys.lock .. lock.digest
  local owner = call('HGET', key, 'jid')
  if owner and owner ~= lock.jid then
    call('HSET', key, 'dropped', 1)
    return owner
  end
end

function locks.take(lock)
  call('HSET', keys.lock .. lock.digest, 'jid', lock.jid)
  call('PEXPIRE', keys.lock .. lock.digest, lock.ttl)
end

function locks.take_if_free(lock)
  if call('EXISTS', keys.lock .. lock.digest) == 0 then
    locks.take(lock)
  end
end

-- Makes the lock last for at least its `ttl` from now, if it is this job's.
function locks.renew(lock)
  local key, is_own = read(lock)
  if is_own and call('PTTL', key) < lock.ttl then
    call('PEXPIRE', key, lock.ttl)
  end
end

-- Releases the lock if it is this job's. If a twin was dropped meanwhile, the `successor` is pushed and has the lock.
-- A successor is optional, and has a `jid`, the name of its `queue` and the position of its `payload`.
function locks.release(lock, successor)
  local key, is_own, has_dropped_twin = read(lock)
  if not is_own then
    return
  end
  call('DEL', key)
  successor = has_dropped_twin and successor
  if successor and commands.try('LPUSH', keys.queue .. successor.queue, ARGV[successor.payload]) then
    commands.try('SADD', keys.queues, successor.queue)
    locks.take({ digest = lock.digest, jid = successor.jid, ttl = lock.ttl })
  end
end

return locks
