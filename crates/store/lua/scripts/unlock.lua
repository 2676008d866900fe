-- Releases the lock of a unique job that a plain Sidekiq has run.
--
-- Input
--   lock, successor     see lib/locks
-- Reply
--   none

local args = ...
local commands = require('commands')
local locks = require('locks')

commands.begin_writing()
locks.release(args.lock, args.successor)
