-- Asks that jobs be cancelled.
--
-- Input
--   jids                those of the jobs; with none, pools are only sent to look for cancelled jobs to log
--   lasts               how many milliseconds the requests stand
-- Reply
--   none

local args = ...
local commands = require('commands')
local cancellations = require('cancellations')

commands.begin_writing()
cancellations.ask(args.jids, args.lasts)
