-- The registry of waitlists.

local function register(key)
  local path = args.key_paths and args.key_paths[key]
  local known = call('HGET', CONTROLS, key)
  if not known or (path and known == '1') then
    call('HSET', CONTROLS, key, path or 1)
    revise_controls()
  end
end

-- Says whether it was registered.
local function unregister(key)
  local was_registered = call('HDEL', CONTROLS, key) > 0
  if was_registered then
    revise_controls()
  end
  return was_registered
end

