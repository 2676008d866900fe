-- A command edits a list from its front, and keeps the jobs that it passes over in a second list, the aside.
-- Until those jobs are put back, the aside is the front part of the list. Taking from it first keeps the order.

local keys = require('keys')
local call = require('commands').call

local asides = {}

-- The key of each list that has an aside, and the key of that aside. There are nearly never any.
local by_list = {}
if call('EXISTS', keys.queue_asides, keys.lane_asides) > 0 then
  for _, name in ipairs(call('SMEMBERS', keys.queue_asides)) do
    by_list[keys.queue .. name] = keys.queue_aside .. name
  end
  for _, list in ipairs(call('SMEMBERS', keys.lane_asides)) do
    by_list[list] = keys.lane_aside .. list
  end
end

-- The key of the list's aside, if it has one. The aside may be empty.
function asides.of(list)
  return by_list[list]
end

-- The key that has the list's next job, and to which a job is handed back.
function asides.front(list)
  local aside = by_list[list]
  return aside and call('EXISTS', aside) == 1 and aside or list
end

-- How many jobs the list has, with those that are aside.
function asides.length(list)
  local aside = by_list[list]
  return call('LLEN', list) + (aside and call('LLEN', aside) or 0)
end

return asides
