-- Counts the jobs in some waitlists, and reads none of them.
--
-- Input
--   names               those of the waitlists
-- Reply
--   the size of each

local args = ...
local lanes = require('lanes')

local sizes = {}
for index, name in ipairs(args.names) do
  sizes[index] = lanes.waitlist(name).size
end
return sizes
