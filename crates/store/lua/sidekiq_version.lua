-- The version of the app's Sidekiq, as a pool has recorded it, or else as some Sidekiq server's heartbeat gives it.

local recorded = try('HGET', args.key, 'sidekiq')
if recorded then
  return recorded
end
for _, identity in ipairs(try('SRANDMEMBER', 'processes', 10) or {}) do
  local is_read, info = pcall(cjson.decode, try('HGET', identity, 'info') or '')
  if is_read and type(info) == 'table' and type(info.version) == 'string' and not info.posse_limits then
    return info.version
  end
end
return false
