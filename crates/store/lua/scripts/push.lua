-- Pushes the gem's unique jobs, each with its lock.
--
-- Input
--   jobs                see lib/pushes
-- Reply
--   for each job, the jid of the twin for which it was dropped, or false

local args = ...
local pushes = require('pushes')

local twins = {}
for index, job in ipairs(args.jobs) do
  twins[index] = pushes.push(job) or false
end
return twins
