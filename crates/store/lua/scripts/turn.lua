-- Commands that edit stored jobs take turns. This takes a turn, prolongs it or ends it.
--
-- Input
--   token               the command's
--   lasts               how many milliseconds the turn is to last; without it, the turn ends
--   reserve, unreserve  the key of a queue from which pools must take no job that they may hold back, or may again
-- Reply
--   whether the turn is, or was, the command's

local args = ...
local keys = require('keys')
local commands = require('commands')
local call = commands.call

commands.begin_writing()
if args.unreserve and call('GET', keys.sorter .. args.unreserve) == args.token then
  call('DEL', keys.sorter .. args.unreserve)
end
if (call('GET', keys.editor) or args.token) ~= args.token then
  return false
elseif not args.lasts then
  call('DEL', keys.editor)
  return true
end
call('SET', keys.editor, args.token, 'PX', args.lasts)
if args.reserve then
  call('SET', keys.sorter .. args.reserve, args.token, 'PX', args.lasts)
end
return true
