-- Removes the slots of jobs that have been recovered. Nothing else would, where no limit is in force.
--
-- Input
--   held                the key of the hash that had the jobs
--   slots               the `key` and `field` of each slot
-- Reply
--   none

local args = ...
local commands = require('commands')
local limit_fetch = require('limit_fetch')
local slots = require('slots')

commands.begin_writing()
for _, slot in ipairs(args.slots) do
  slots.free(slot.key, args.held, slot.field)
end
limit_fetch.show_slots()
