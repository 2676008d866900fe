-- The controls are one hash of pauses, limits and waitlists. Every pool reads it again when its version changes.

local keys = require('keys')
local call = require('commands').call

local controls = {}

-- The value of a waitlist whose `fair_by` is not known.
local NO_PATH = '1'

-- Gives the controls a new version, so that pools take no job until they have read them. An empty hash is removed.
function controls.revise()
  local time = call('TIME')
  local old = call('HGET', keys.controls, 'version')
  local version = time[1] .. '.' .. time[2]
  if old and string.sub(old, 1, #version) == version then
    version = old .. '+'
  end
  call('HSET', keys.controls, 'version', version)
  if call('HLEN', keys.controls) == 1 then
    call('DEL', keys.controls)
  end
end

-- Tells pools of the waitlist with this key. `path` is the `fair_by` of its jobs, if the caller knows that.
function controls.register(key, path)
  local known = call('HGET', keys.controls, key)
  if not known or (path and known == NO_PATH) then
    call('HSET', keys.controls, key, path or NO_PATH)
    controls.revise()
  end
end

-- Says whether the waitlist was registered.
function controls.unregister(key)
  local was_registered = call('HDEL', keys.controls, key) > 0
  if was_registered then
    controls.revise()
  end
  return was_registered
end

-- The name of every registered waitlist.
function controls.waitlists()
  local names = {}
  for _, field in ipairs(call('HKEYS', keys.controls)) do
    names[#names + 1] = string.match(field, '^' .. keys.ready .. '(.*)')
  end
  return names
end

return controls
