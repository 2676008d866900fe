-- Reads the jobs whose time has come. A set that Redis refuses to read holds up no other.
--
-- Input
--   sets, now           the keys of the sets, and the time in seconds
--   count, budget       the most jobs to read from each, and the bytes after which to stop
--   wants_times         whether to give their scores too
-- Reply
--   for each set: its `jobs`, their `times`, and a `refusal`

local args = ...
local due = require('due')

local found = {}
for index, set in ipairs(args.sets) do
  local is_read, jobs, times = pcall(due.read, set, args.now, args.count, args.budget, args.wants_times)
  found[index] = is_read and { 'jobs', jobs, 'times', times, 'refusal', false }
    or { 'jobs', {}, 'times', {}, 'refusal', tostring(jobs) }
end
return found
