-- Moves some jobs of a waitlist from the keys of an earlier release to the back of its unsorted lane.
--
-- Input
--   name                the waitlist's
--   old                 each `key` that may have its jobs, the earliest first; `ticket` is set for a sorted set, to
--                       the number of bytes that come before each payload
--   budget              the bytes after which to stop
-- Reply
--   whether any may remain

local args = ...
local keys = require('keys')
local commands = require('commands')
local asides = require('asides')
local controls = require('controls')
local lanes = require('lanes')
local call = commands.call

local MOST_JOBS = 500

commands.begin_writing()
local lane = lanes.get(lanes.waitlist(args.name), lanes.UNSORTED)
local list = lanes.list_of(lane)

local function move_next(old)
  if not old.ticket then
    return call('LMOVE', old.key, list, 'RIGHT', 'LEFT')
  end
  local payload = string.sub(call('ZRANGE', old.key, 0, 0)[1], old.ticket + 1)
  call('LPUSH', list, payload)
  call('ZREMRANGEBYRANK', old.key, 0, 0)
  return payload
end

local function move_some(old)
  if not old.ticket and call('LLEN', old.key) > 0 and call('RENAMENX', old.key, list) == 1 then
    return
  end
  local budget = args.budget
  for _ = 1, MOST_JOBS do
    if budget <= 0 or call('EXISTS', old.key) == 0 then
      return
    end
    budget = budget - #move_next(old)
  end
end

for _, old in ipairs(args.old) do
  if call('EXISTS', old.key) == 1 then
    controls.register(lane.waitlist.ready)
    move_some(old)
    lanes.resize(lane, asides.length(list))
    lanes.save()
    return true
  end
end
for _, old in ipairs(args.old) do
  controls.unregister(old.key)
  call('SREM', keys.lane_asides, old.key)
end
return false
