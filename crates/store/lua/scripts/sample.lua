-- Reads the jobs at some positions of a list.
--
-- Input
--   key, positions      the list, and the positions
--   budget              the bytes after which to stop
-- Reply
--   the jobs at the first so many, with false where there is none

local args = ...
local call = require('commands').call

local budget, found = args.budget, {}
for index, position in ipairs(args.positions) do
  found[index] = call('LINDEX', args.key, position)
  budget = budget - #(found[index] or '')
  if budget <= 0 then
    break
  end
end
return found
