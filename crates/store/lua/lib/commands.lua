-- Calling Redis's commands, with errors that read the same on every version of Redis.

local keys = require('keys')

local commands = {}

-- `unpack` has room for only a few thousand values.
local MOST_VALUES = 1000

-- Gives a command's reply, or nil and the cause of its failure.
local function try(...)
  local reply = redis.pcall(...)
  if type(reply) ~= 'table' or not reply.err then
    return reply
  end
  local command, key = ...
  return nil, reply.err .. '; the command was ' .. command .. (key and ' ' .. key or '')
end

-- Gives a command's reply, or raises the cause of its failure.
local function call(...)
  local reply, cause = try(...)
  if cause then
    error(cause, 0)
  end
  return reply
end

commands.try = try
commands.call = call

-- Calls a command on a key with any number of values, or not at all if there are none.
function commands.call_with(command, key, values)
  for first = 1, #values, MOST_VALUES do
    call(command, key, unpack(values, first, math.min(first + MOST_VALUES - 1, #values)))
  end
end

-- The same for a command that answers each value. Gives the answers.
function commands.gather(command, key, values)
  local answers = {}
  for first = 1, #values, MOST_VALUES do
    local last = math.min(first + MOST_VALUES - 1, #values)
    for index, answer in ipairs(call(command, key, unpack(values, first, last))) do
      answers[first + index - 1] = answer
    end
  end
  return answers
end

-- Redis's own clock, in milliseconds.
function commands.clock()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- A full Redis lets a script go on once it has written, and a replica refuses the first write. A write that changes
-- nothing therefore settles both questions before any job is touched.
function commands.begin_writing()
  call('HDEL', keys.fences, '')
end

-- Makes Redis stop tracking a key that was read and found absent, by writing to it.
function commands.untrack(key)
  if try('HSET', key, '', '') then
    call('HDEL', key, '')
  end
end

return commands
