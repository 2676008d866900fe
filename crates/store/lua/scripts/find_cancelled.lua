-- Finds which of a pool's jobs somebody wants cancelled.
--
-- Input
--   jids                those to ask about
-- Reply
--   those among them that have an open request

local args = ...
local commands = require('commands')
local cancellations = require('cancellations')

commands.begin_writing()
local asked = {}
for _, jid in ipairs(args.jids) do
  asked[#asked + 1] = cancellations.is_asked(jid) and jid or nil
end
return asked
