-- Counts the jobs in some of Sidekiq's queues.
--
-- Input
--   queues              their keys
--   budget              the bytes of payloads after which to stop
-- Reply
--   for each of the first so many: its `size`, `since` when its next job has waited, and whether it `is_mistyped`

local args = ...
local asides = require('asides')
local backlog = require('backlog')

local found, effort = {}, { jobs = 0, bytes = 0 }
for index, queue in ipairs(args.queues) do
  local is_read, size = pcall(asides.length, queue)
  local since = is_read and size > 0 and select(2, backlog.next_in(queue, effort))
  found[index] = {
    'size', is_read and size or 0,
    'since', backlog.written(since),
    'is_mistyped', not is_read and string.find(size, '^WRONGTYPE') ~= nil,
  }
  if effort.bytes > args.budget then
    break
  end
end
return found
