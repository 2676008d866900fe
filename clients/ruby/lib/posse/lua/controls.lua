-- The hash that every pool reads again when its version changes.

local CONTROLS = 'posse:1:controls'

-- Pools stop taking jobs until they have read the new version. With nothing in it, the hash goes.
local function revise_controls()
  local time, old = call('TIME'), call('HGET', CONTROLS, 'version')
  local version = time[1] .. '.' .. time[2]
  if old and string.sub(old, 1, #version) == version then
    version = old .. '+'
  end
  call('HSET', CONTROLS, 'version', version)
  if call('HLEN', CONTROLS) == 1 then
    call('DEL', CONTROLS)
  end
end

