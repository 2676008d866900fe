-- Comes first in every script. ARGV[1] is a JSON object of named arguments. Payloads follow it, and it names each by
-- its position, because cjson would change them.

local args = cjson.decode(ARGV[1])

-- Gives a command's reply, or nil and the cause of its failure.
local function try(...)
  local reply = redis.pcall(...)
  if type(reply) ~= 'table' or not reply.err then
    return reply
  end
  local command, key = ...
  return nil, reply.err .. '; the command was ' .. command .. (key and ' ' .. key or '')
end

local function call(...)
  local reply, cause = try(...)
  if cause then
    error(cause, 0)
  end
  return reply
end

-- Calls a command with the values of a list, in parts, since `unpack` has room for only a few thousand.
local function call_with(command, key, values)
  for first = 1, #values, 1000 do
    call(command, key, unpack(values, first, math.min(first + 999, #values)))
  end
end

-- The same for a command that answers each value.
local function gather(command, key, values)
  local answers = {}
  for first = 1, #values, 1000 do
    for index, answer in ipairs(call(command, key, unpack(values, first, math.min(first + 999, #values)))) do
      answers[first + index - 1] = answer
    end
  end
  return answers
end

-- Runs the body of a script, so that every version of Redis reports its errors alike.
local function guard(body)
  local is_done, result = pcall(body)
  if is_done then
    return result
  end
  return redis.error_reply(tostring(result))
end

-- Redis's own clock, in milliseconds.
local function clock()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local FENCES, LEASES, REVOKED, PULSE = 'posse:1:fences', 'posse:1:leases', 'posse:1:revoked', 'posse:1:pulse'

-- A full Redis lets a script go on once it has written, and a replica refuses the first write. A write that changes
-- nothing therefore settles both questions before any job is touched.
local function begin_writing()
  call('HDEL', FENCES, '')
end

