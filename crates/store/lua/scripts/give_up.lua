-- Does what must follow when Sidekiq's API has deleted or killed jobs: releases their locks, and tells their batches.
--
-- Input
--   locks               see lib/locks
--   tallies             see lib/batches
-- Reply
--   none

local args = ...
local commands = require('commands')
local batches = require('batches')
local locks = require('locks')

commands.begin_writing()
for _, lock in ipairs(args.locks) do
  locks.release(lock)
end
batches.tally_all(args.tallies)
batches.advance()
