-- Finds the version of the app's Sidekiq, as a pool has recorded it, or else as a Sidekiq server's heartbeat gives it.
--
-- Input
--   none
-- Reply
--   the version, or false

local keys = require('keys')
local try = require('commands').try

local recorded = try('HGET', keys.app, 'sidekiq')
if recorded then
  return recorded
end
for _, identity in ipairs(try('SRANDMEMBER', keys.processes, 10) or {}) do
  local is_read, info = pcall(cjson.decode, try('HGET', identity, 'info') or '')
  if is_read and type(info) == 'table' and type(info.version) == 'string' and not info.posse_limits then
    return info.version
  end
end
return false
