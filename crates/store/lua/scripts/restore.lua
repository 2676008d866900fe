-- Puts some of the jobs that a command set aside back at the front of their lists.
--
-- Input
--   token               the asking command's; nothing is done during another command's turn
-- Reply
--   whether any may remain

local args = ...
local keys = require('keys')
local commands = require('commands')
local asides = require('asides')
local controls = require('controls')
local lanes = require('lanes')
local call = commands.call

local MOST_LISTS = 100
local moves_left = 500

local function restore(registry, name, list)
  local aside = asides.of(list)
  if call('EXISTS', aside) == 1 and call('RENAMENX', aside, list) == 0 then
    while moves_left > 0 and call('LMOVE', aside, list, 'LEFT', 'RIGHT') do
      moves_left = moves_left - 1
    end
  end
  if call('EXISTS', aside) == 0 then
    call('SREM', registry, name)
  end
end

commands.begin_writing()
if (call('GET', keys.editor) or args.token) ~= args.token then
  return false
end
local queues = call('SRANDMEMBER', keys.queue_asides, MOST_LISTS)
for _, name in ipairs(queues) do
  restore(keys.queue_asides, name, keys.queue .. name)
end
local lists = call('SRANDMEMBER', keys.lane_asides, MOST_LISTS)
for _, list in ipairs(lists) do
  -- The list may be a waitlist in the form of an earlier release.
  local lane = lanes.named_in(list)
  controls.register(lane and lane.waitlist.ready or list)
  restore(keys.lane_asides, list, list)
  if lane then
    lanes.resize(lane, asides.length(list))
    lanes.save()
  end
end
return #queues + #lists > 0
