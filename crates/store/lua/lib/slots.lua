-- The slots of a concurrency limit.
--
-- A slot names a held job, and counts for as long as that job is held. So however a job leaves its pool, by an outcome
-- or by recovery, its slot is free in the same step. `held` is always the key of a pool's hash of jobs.

local keys = require('keys')
local commands = require('commands')
local call = commands.call

local slots = {}

-- Once a limit is lifted, nothing sweeps away a lost pool's slots. So slots lapse a week after their last use.
local LIFETIME = 7 * 86400

-- The queues whose slots this script has changed, each with whether sidekiq-limit_fetch is known to be in use.
slots.changed_queues = {}

function slots.of_queue(name)
  return keys.slots .. 'all:queue:' .. name
end

-- Gives how many slots are in use, and how many of those by this pool. It sweeps away the others.
function slots.count(key, held)
  local entries = call('HGETALL', key)
  local used, own = 0, 0
  for index = 1, #entries, 2 do
    local slot = entries[index]
    local split = tonumber(entries[index + 1])
    local holder = string.sub(slot, 1, split)
    if call('HEXISTS', holder, string.sub(slot, split + 1)) == 1 then
      used = used + 1
      own = own + (holder == held and 1 or 0)
    else
      call('HDEL', key, slot)
    end
  end
  if used > 0 and call('PTTL', key) < LIFETIME * 500 then
    call('EXPIRE', key, LIFETIME)
  end
  return used, own
end

function slots.add(key, held, field)
  call('HSET', key, held .. field, #held)
  call('EXPIRE', key, LIFETIME)
end

function slots.free(key, held, field)
  commands.try('HDEL', key, held .. field)
  local queue = string.match(key, '^' .. slots.of_queue('(.*)'))
  if queue then
    slots.changed_queues[queue] = slots.changed_queues[queue] or false
  end
end

return slots
