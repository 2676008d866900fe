-- Gives a runner the next of a queue's reports. They stay in Redis until it comes back, so a crash loses none.
--
-- Input
--   queue, reader       the queue, and a token of the runner's
--   done                how many reports the runner has finished since its last call
--   is_last             whether it is stopping, and gives up its turn
-- Reply
--   the next reports, the oldest last; none if there are none, or if another runner has the turn to read them

local args = ...
local keys = require('keys')
local commands = require('commands')
local call = commands.call

-- The turn is in milliseconds.
local MOST_AT_ONCE, TURN = 20, 15000

local list = keys.reports .. args.queue
local turn = keys.reader .. list

commands.begin_writing()
local reader = call('GET', turn)
if reader and reader ~= args.reader then
  return {}
end
-- If the turn has lapsed, another runner may have removed these reports already.
if reader and args.done > 0 then
  call('LTRIM', list, 0, -args.done - 1)
end
if args.is_last then
  call('DEL', turn)
  return {}
end
local found = call('LRANGE', list, reader and -MOST_AT_ONCE or -1, -1)
if found[1] then
  call('SET', turn, args.reader, 'PX', TURN)
else
  call('DEL', turn)
  call('SREM', keys.reported, args.queue)
end
return found
