-- Gives a script on a real Redis the simulator's clock, which is its last argument, in microseconds.
-- luacheck: no unused

local micros, real = tonumber(table.remove(ARGV)), redis
local millis = math.floor(micros / 1000)

local function timed(command, ...)
  local key, first, _, third = ...
  if command == 'TIME' then
    return { string.format('%d', micros / 1000000), string.format('%d', micros % 1000000) }
  elseif command == 'EXPIRE' or command == 'PEXPIRE' then
    return real.pcall('PEXPIREAT', key, millis + first * (command == 'EXPIRE' and 1000 or 1))
  elseif command == 'SET' then
    return real.pcall('SET', key, first, 'PXAT', millis + third)
  elseif command == 'MEMORY' then
    return #real.pcall('LINDEX', first, 0)
  elseif command == 'PTTL' then
    local at = real.pcall('PEXPIRETIME', key)
    return at < 0 and at or at - millis
  end
  return real.pcall(command, ...)
end

local redis = { pcall = timed, error_reply = real.error_reply }
