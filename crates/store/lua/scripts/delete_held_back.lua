-- Deletes one job from the first of some lanes that has it.
--
-- Input
--   lists               the keys of the lanes' lists
--   payload             the position of the job's payload
-- Reply
--   whether it was found

local args = ...
local commands = require('commands')
local asides = require('asides')
local lanes = require('lanes')

local function remove_from(list)
  return list and commands.call('LREM', list, 1, ARGV[args.payload]) == 1
end

commands.begin_writing()
for _, list in ipairs(args.lists) do
  if remove_from(list) or remove_from(asides.of(list)) then
    lanes.resize(lanes.named_in(list), asides.length(list))
    lanes.save()
    return true
  end
end
return false
