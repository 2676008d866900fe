-- Pushing a new job as Sidekiq's client would, together with its lock.

local keys = require('keys')
local call = require('commands').call
local locks = require('locks')

local pushes = {}

local registered = {}

-- A job has the position of its `payload`, a `queue` or a time `at`, and perhaps a `lock`.
-- Gives the jid of the twin for which the job was dropped, or nil if it was pushed.
function pushes.push(job)
  local twin = job.lock and locks.twin(job.lock)
  if twin then
    return twin
  end
  if job.at then
    call('ZADD', keys.schedule, job.at, ARGV[job.payload])
  else
    registered[job.queue] = registered[job.queue] or call('SADD', keys.queues, job.queue)
    call('LPUSH', keys.queue .. job.queue, ARGV[job.payload])
  end
  if job.lock then
    locks.take(job.lock)
  end
end

return pushes
