-- Holding again the jobs that Redis has forgotten, after it has lost writes.

local commands = require('commands')
local asides = require('asides')
local lanes = require('lanes')
local limits = require('limits')
local locks = require('locks')
local call = commands.call

local write_backs = {}

-- How far from the front of a list a copy is looked for.
local SEARCHED = 5000

-- The job is likely to be back where it came from: in `job.set`, or near the front of one of `job.lists`.
local function remove_copy(job, payload)
  if job.set then
    return commands.try('ZREM', job.set, payload)
  end
  for _, list in ipairs(job.lists) do
    if commands.try('LPOS', list, payload, 'RANK', -1, 'MAXLEN', SEARCHED) then
      return call('LREM', list, -1, payload)
    end
  end
end

-- Each job also has its `field`, its `payload`, its `limits`, and perhaps a `lock` and the key for a `large` payload.
function write_backs.all(pool, jobs)
  for _, job in ipairs(jobs) do
    local payload = ARGV[job.payload]
    if job.large then
      call('DEL', job.large)
      call('RPUSH', job.large, payload)
    end
    local is_new = call('HSET', pool.held, job.field, job.large and '' or payload) == 1
    remove_copy(job, payload)
    limits.count(pool, job.limits, job.field)
    local lane = lanes.named_in(job.field)
    if lane then
      lanes.hold(lane, is_new and 1 or 0)
      lanes.resize(lane, asides.length(lanes.list_of(lane)))
    end
    if job.lock then
      locks.take_if_free(job.lock)
    end
  end
end

return write_backs
