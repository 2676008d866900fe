-- Reads the last tick of each recurring job. A job that is new counts from now. So does a job whose last tick is
-- further ahead than any claim may be, as a clock that has been put back leaves it.
--
-- Input
--   names               those of the jobs
--   now, max_skew       the host's time, and how far ahead of Redis's a claim may be, in seconds
-- Reply
--   for each job: the time `at` which it counts from, and the tick that was `dropped` for being ahead, or false

local args = ...
local keys = require('keys')
local commands = require('commands')
local call = commands.call

local redis_now = commands.clock() / 1000
local now = math.min(args.now, redis_now)
local last = {}
commands.begin_writing()
for index, name in ipairs(args.names) do
  local stored = call('HGET', keys.ticks, name)
  local is_ahead = (tonumber(stored) or 0) > redis_now + args.max_skew
  if is_ahead or not stored then
    call('HSET', keys.ticks, name, now)
  end
  last[index] = { 'at', call('HGET', keys.ticks, name), 'dropped', is_ahead and stored }
end
return last
