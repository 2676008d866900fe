-- Moves some of a waitlist's jobs to the front of their queue.
-- Each lane gives its last jobs first, and so keeps its order.
--
-- Input
--   name, queue         those of the waitlist and of its queue
--   kept                the keys whose lanes are to stay, each with true
--   budget              the bytes after which to stop
-- Reply
--   how many jobs were moved, which is 0 once none is left to move

local args = ...
local keys = require('keys')
local commands = require('commands')
local asides = require('asides')
local controls = require('controls')
local lanes = require('lanes')
local call = commands.call

local MOST_JOBS, MOST_LANES = 1000, 200

commands.begin_writing()
local waitlist = lanes.waitlist(args.name)
local queue = asides.front(keys.queue .. args.queue)
local moved, bytes = 0, 0

local function has_room()
  return moved < MOST_JOBS and bytes < args.budget
end

-- Nobody knows the jobs' sizes beforehand, so each read asks for as many as the sizes so far would allow.
local function release_from(list)
  while has_room() do
    local affordable = moved == 0 and 1 or math.ceil((args.budget - bytes) * moved / math.max(bytes, 1))
    local wanted = math.min(MOST_JOBS - moved, affordable)
    local payloads = call('LRANGE', list, 0, wanted - 1)
    if payloads[1] then
      commands.call_with('RPUSH', queue, payloads)
      call('LTRIM', list, #payloads, -1)
    end
    for _, payload in ipairs(payloads) do
      bytes = bytes + #payload
    end
    moved = moved + #payloads
    if #payloads < wanted then
      return
    end
  end
end

local kept = 0
for _ in pairs(args.kept) do
  kept = kept + 1
end
local is_done, cause = pcall(function()
  for _, lane in ipairs(lanes.get_all(waitlist, call('ZRANGE', waitlist.sizes, 0, kept + MOST_LANES - 1, 'REV'))) do
    if has_room() and not args.kept[lane.key] then
      local list = lanes.list_of(lane)
      release_from(list)
      if asides.of(list) then
        release_from(asides.of(list))
      end
      lanes.resize(lane, asides.length(list))
    end
  end
end)
lanes.save()
if not is_done then
  error(cause, 0)
end

if moved > 0 then
  call('SADD', keys.queues, args.queue)
elseif waitlist.size <= 0 then
  controls.unregister(waitlist.ready)
end
return moved
