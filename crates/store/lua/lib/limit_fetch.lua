-- sidekiq-limit_fetch's limits, which pools share with plain Sidekiq processes through that gem's keys.

local keys = require('keys')
local commands = require('commands')
local slots = require('slots')
local call = commands.call

local limit_fetch = {}

-- The process that stands for all pools in the gem's lists. Runners keep its heartbeat.
local POOLS = 'posse-pools'

local function key_of(name, queue)
  return keys.limit_fetch .. name .. ':' .. queue
end

-- Counts the queue's jobs that pools hold or that plain Sidekiq processes have in this list, and then this pool's.
local function count(list, queue, held)
  local used, own = slots.count(slots.of_queue(queue), held)
  for _, process in ipairs(call('LRANGE', key_of(list, queue), 0, -1)) do
    used = used + (process == POOLS and 0 or 1)
  end
  return used, own
end

local function is_blocked(queue, earlier_queues, held)
  for _, earlier in ipairs(earlier_queues) do
    local exempt = call('GET', key_of('block', earlier))
    local is_exempt = not exempt or string.find(',' .. exempt .. ',', ',' .. queue .. ',', 1, true)
    if not is_exempt and count('busy', earlier, held) > 0 then
      return true
    end
  end
  return false
end

-- How many more jobs of the queue may start. An app may change the gem's keys at any time, so they are read each time.
function limit_fetch.allowance(queue, earlier_queues, held)
  if is_blocked(queue, earlier_queues, held) or call('GET', key_of('pause', queue)) then
    return 0
  end
  local in_all = tonumber(call('GET', key_of('limit', queue)) or '')
  local in_each = tonumber(call('GET', key_of('process_limit', queue)) or '')
  if not (in_all or in_each) then
    return math.huge
  end
  local busy, own = count('probed', queue, held)
  return math.floor(math.min((in_all or math.huge) - busy, (in_each or math.huge) - own))
end

-- Shows the pools' jobs in the gem's lists, for plain Sidekiq processes to count. It must follow any change of slots.
function limit_fetch.show_slots()
  for queue, is_in_use in pairs(slots.changed_queues) do
    if is_in_use or commands.try('EXISTS', key_of('busy', queue)) == 1 then
      local entries = {}
      for index = 1, slots.count(slots.of_queue(queue)) do
        entries[index] = POOLS
      end
      for _, list in ipairs({ key_of('probed', queue), key_of('busy', queue) }) do
        commands.try('LREM', list, 0, POOLS)
        pcall(commands.call_with, 'RPUSH', list, entries)
      end
    end
  end
end

return limit_fetch
