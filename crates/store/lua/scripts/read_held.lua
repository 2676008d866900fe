-- Reads some of a pool's jobs.
--
-- Input
--   jobs                for each, its origin of the kind 'held'; see lib/places
--   budget              the bytes after which to stop
-- Reply
--   the payloads of the first so many, with false for a job that has gone

local args = ...
local places = require('places')

local budget, found = args.budget, {}
for index, job in ipairs(args.jobs) do
  found[index] = places.read({}, job)
  budget = budget - #(found[index] or '')
  if budget <= 0 then
    break
  end
end
return found
