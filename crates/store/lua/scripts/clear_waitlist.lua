-- Deletes all the jobs of some of a waitlist's lanes.
--
-- Input
--   name                the waitlist's
-- Reply
--   how many lanes were emptied, which is 0 once none is left

local args = ...
local commands = require('commands')
local asides = require('asides')
local lanes = require('lanes')

local MOST_LANES = 200

commands.begin_writing()
local waitlist = lanes.waitlist(args.name)
local emptied = lanes.get_all(waitlist, commands.call('ZRANGE', waitlist.sizes, 0, MOST_LANES - 1))
for _, lane in ipairs(emptied) do
  local list = lanes.list_of(lane)
  commands.call('UNLINK', list, asides.of(list) or list)
  lanes.resize(lane, 0)
end
lanes.save()
return #emptied
