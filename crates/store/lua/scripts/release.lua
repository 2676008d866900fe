-- Moves some of a waitlist's jobs to the front of their queue.
--
-- The longest lanes give their last jobs first. Each lane therefore keeps its order, and once all have been moved the
-- queue has the first job of every lane, then the second of every lane, and so on.
--
-- Input
--   name, queue         those of the waitlist and of its queue
--   kept                the keys whose lanes are to stay, each with true
--   keeps_resting       whether the lanes that wait for more than their turn are to stay too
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

-- The longest come first.
local function choose_lanes()
  local last, chosen = MOST_LANES - 1, {}
  for _ in pairs(args.kept) do
    last = last + 1
  end
  local set = args.keeps_resting and waitlist.ready or waitlist.sizes
  for _, lane in ipairs(lanes.get_all(waitlist, call('ZRANGE', set, 0, last, 'REV'))) do
    if #chosen < MOST_LANES and not args.kept[lane.key] then
      chosen[#chosen + 1] = lane
    end
  end
  table.sort(chosen, function(first, second)
    return first.size > second.size or (first.size == second.size and first.key > second.key)
  end)
  return chosen
end

-- The size to which the lanes can be cut by moving no more than MOST_JOBS.
local function level_for(chosen)
  local level, total = 0, 0
  for count, lane in ipairs(chosen) do
    total = total + lane.size
    level = math.max(level, math.ceil((total - MOST_JOBS) / count))
  end
  return level
end

local jobs_read, bytes_read = 0, 0

-- Reads up to `count` jobs from the back of a list, the last first. Nobody knows their sizes beforehand, so each read
-- asks for as many as the sizes so far would allow.
local function read_back(list, count)
  local payloads = {}
  while #payloads < count and bytes_read < args.budget do
    local affordable = math.max(math.ceil((args.budget - bytes_read) * jobs_read / math.max(bytes_read, 1)), 1)
    local found = call('LRANGE', list, #payloads, math.min(#payloads + affordable, count) - 1)
    for _, payload in ipairs(found) do
      payloads[#payloads + 1] = payload
      bytes_read = bytes_read + #payload
    end
    jobs_read = jobs_read + #found
    if not found[1] then
      break
    end
  end
  return payloads
end

local chosen, cuts = choose_lanes(), {}
local level = level_for(chosen)
for index, lane in ipairs(chosen) do
  local list = lanes.list_of(lane)
  list = asides.of(list) and call('EXISTS', list) == 0 and asides.of(list) or list
  cuts[index] = { lane = lane, list = list, payloads = read_back(list, lane.size - level) }
end

local merged = {}
for position = chosen[1] and chosen[1].size or 0, level + 1, -1 do
  for _, cut in ipairs(cuts) do
    if cut.lane.size < position then
      break
    end
    merged[#merged + 1] = cut.payloads[cut.lane.size - position + 1]
  end
end
commands.call_with('RPUSH', asides.front(keys.queue .. args.queue), merged)
for _, cut in ipairs(cuts) do
  call('LTRIM', cut.list, #cut.payloads, -1)
  lanes.resize(cut.lane, asides.length(lanes.list_of(cut.lane)))
end
lanes.save()

if merged[1] then
  call('SADD', keys.queues, args.queue)
elseif waitlist.size <= 0 then
  controls.unregister(waitlist.ready)
end
return #merged
