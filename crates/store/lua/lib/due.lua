-- Reading the jobs of `schedule` or `retry` whose time has come.

local call = require('commands').call

local due = {}

-- Gives up to `count` payloads, the earliest first, until `budget` bytes are passed. With `wants_times` it also gives
-- their scores. Nobody knows the sizes beforehand, so each read asks for as many as the sizes so far would allow.
function due.read(set, now, count, budget, wants_times)
  local payloads, times, bytes = {}, {}, 0
  local step = wants_times and 2 or 1
  local wanted = 1
  while wanted > 0 and bytes < budget do
    local options = { 'LIMIT', #payloads, wanted, wants_times and 'WITHSCORES' or nil }
    local found = call('ZRANGEBYSCORE', set, '-inf', now, unpack(options))
    for at = 1, #found, step do
      payloads[#payloads + 1] = found[at]
      times[#payloads] = wants_times and found[at + 1] or nil
      bytes = bytes + #found[at]
      if bytes >= budget then
        break
      end
    end
    local affordable = math.ceil((budget - bytes) * #payloads / math.max(bytes, 1))
    wanted = #found < wanted * step and 0 or math.min(count - #payloads, affordable)
  end
  return payloads, times
end

return due
