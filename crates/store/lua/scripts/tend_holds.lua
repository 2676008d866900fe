-- Renews or gives up a client's holds on batches. It works in a full Redis too.
--
-- Input
--   renewed, abandoned  see lib/holds
-- Reply
--   none

local args = ...
local commands = require('commands')
local batches = require('batches')
local holds = require('holds')

commands.begin_writing()
for _, hold in ipairs(args.renewed or {}) do
  holds.renew(hold)
end
for _, hold in ipairs(args.abandoned or {}) do
  holds.release(hold, 'cancelled')
end
batches.advance()
