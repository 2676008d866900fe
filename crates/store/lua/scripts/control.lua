-- Changes pauses and limits.
--
-- Input
--   changes             each a `field` of the controls with its `value`, or with none to remove it
--   lanes               the keys that the changes concern
-- Reply
--   none

local args = ...
local keys = require('keys')
local commands = require('commands')
local controls = require('controls')
local lanes = require('lanes')

commands.begin_writing()
for _, change in ipairs(args.changes) do
  if change.value then
    commands.call('HSET', keys.controls, change.field, change.value)
  else
    commands.call('HDEL', keys.controls, change.field)
  end
end
controls.revise()

-- A lane that rests until a time would not notice that its limit or its pause has changed.
for _, name in ipairs(args.lanes[1] and controls.waitlists() or {}) do
  for _, lane in ipairs(lanes.get_all(lanes.waitlist(name), args.lanes)) do
    lanes.wake_if_timed(lane)
  end
end
lanes.save()
