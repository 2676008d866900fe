-- Moves jobs. A full Redis refuses new jobs, but the jobs that it already has may always move.
--
-- Input
--   moves, dead         see lib/moves
--   adds_jobs           whether any job is new
--   editor              the token of the command that is asking, if it must have the turn to edit
-- Reply
--   a result for each job, or false if the command no longer has the turn

local args = ...
local keys = require('keys')
local commands = require('commands')
local moves = require('moves')

if args.editor and commands.call('GET', keys.editor) ~= args.editor then
  return false
end
if not args.adds_jobs then
  commands.begin_writing()
end
return moves.make({ dead = args.dead }, args.moves)
