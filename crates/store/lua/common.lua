-- Shared by the scripts that follow it.

local call, cursor = redis.call, 0

-- The next argument.
local function arg()
  cursor = cursor + 1
  return ARGV[cursor]
end

-- Like `call`, but gives false if the key holds another type.
local function attempt(...)
  local reply = redis.pcall(...)
  if type(reply) == 'table' and reply.err then
    return not string.find(reply.err, 'WRONGTYPE') and error(reply)
  end
  return reply
end

-- Redis's own clock, in milliseconds.
local function clock()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- A full Redis lets a script go on once it has written, and a replica refuses the first write. A write that changes
-- nothing therefore settles both questions before any job is touched.
local function begin_writing()
  call('HDEL', 'posse:1:fences', '')
end


-- Calls back the idle pools that are leaving their queues to others.
local SUMMONS = 'posse:1:summons'
local function summon()
  call('SET', SUMMONS, 1, 'PX', 1000)
end
