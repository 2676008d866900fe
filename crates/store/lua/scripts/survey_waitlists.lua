-- Counts the jobs in some waitlists, and describes their longest lanes.
--
-- Input
--   waitlists           the `name` of each, and its `paused` keys, each with true
--   longest             how many lanes of each to describe
--   budget              the bytes of payloads after which to stop
-- Reply
--   for each of the first so many:
--   size, resting, unsorted     its jobs: all, those that wait for more than their turn, and those of the unsorted lane
--   paused              the jobs of its paused keys
--   keys, ready_keys    its lanes: all, and those that wait only for their turn
--   since, unpaused_since       since when its oldest job has waited, and its oldest whose key is not paused
--   is_sampled          whether those two are from only some of its lanes
--   longest             the `key`, `size`, `held` jobs and `next` job of each, and whether it `is_resting`

local args = ...
local call = require('commands').call
local backlog = require('backlog')
local lanes = require('lanes')

-- This keeps the script short, however many waitlists there are.
local MOST_JOBS_READ = 200

local effort = { jobs = 0, bytes = 0 }

local function survey(asked)
  local waitlist = lanes.waitlist(asked.name)
  local longest, since, unpaused_since = {}, nil, nil
  local are_all_seen = backlog.each_front(waitlist, effort, args.budget, function(lane, payload, enqueued_at)
    since = backlog.earlier(since, enqueued_at)
    unpaused_since = backlog.earlier(unpaused_since, not asked.paused[lane.key] and enqueued_at)
    if #longest < args.longest and lane.key ~= lanes.UNSORTED then
      longest[#longest + 1] = {
        'key', lane.key, 'size', lane.size, 'held', lane.held, 'is_resting', not lanes.is_ready(lane), 'next', payload,
      }
    end
  end)
  local paused = 0
  for key in pairs(asked.paused) do
    paused = paused + lanes.get(waitlist, key).size
  end
  return {
    'size', waitlist.size, 'resting', waitlist.rested, 'unsorted', lanes.get(waitlist, lanes.UNSORTED).size,
    'paused', paused, 'keys', call('ZCARD', waitlist.sizes), 'ready_keys', call('ZCARD', waitlist.ready),
    'since', backlog.written(since), 'unpaused_since', backlog.written(unpaused_since),
    'is_sampled', not are_all_seen, 'longest', longest,
  }
end

local found = {}
for index, asked in ipairs(args.waitlists) do
  found[index] = survey(asked)
  if effort.jobs >= MOST_JOBS_READ or effort.bytes > args.budget / 2 then
    break
  end
end
return found
