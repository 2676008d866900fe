-- Notes that a batch is cancelled or invalid, or how far some of its members have come.
--
-- Input
--   bid                 the batch's
--   mark                the field to set to the time, unless it has one; or else
--   ids, progress       the members, and what has become of them
-- Reply
--   whether there is such a batch

local args = ...
local commands = require('commands')
local batches = require('batches')
local holds = require('holds')

commands.begin_writing()
local batch = batches.get(args.bid)
if batch and args.mark then
  commands.call('HSETNX', batch.key, args.mark, string.format('%d', commands.clock()))
elseif batch then
  -- A fleet of plain Sidekiqs has no heartbeat of Posse's to see to holds.
  holds.cancel_those_of({ args })
  holds.cancel_lapsed()
  batches.tally(batch, args.ids, args.progress)
  batches.advance()
end
return batch ~= false
