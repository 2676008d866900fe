-- Reads short lists whole, so that many lanes take one script.
--
-- Input
--   lists               their keys
--   count               the most jobs to read in all
-- Reply
--   for each of the first so many, its jobs, the next to run first; it ends before a list that would pass `count`

local args = ...
local call = require('commands').call

local room, found = args.count, {}
for index, list in ipairs(args.lists) do
  local length = call('LLEN', list)
  if length > room then
    break
  end
  local jobs = {}
  for position, payload in ipairs(call('LRANGE', list, 0, -1)) do
    jobs[length + 1 - position] = payload
  end
  found[index] = jobs
  room = room - length
end
return found
