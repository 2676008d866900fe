-- How many jobs wait in a list or a waitlist, and since when. Commands, metrics and the gem all count through this.

local commands = require('commands')
local asides = require('asides')
local lanes = require('lanes')
local call = commands.call

local backlog = {}

-- Up to this many lanes are all looked at. Of more, a quarter of this many come from each of four likely places.
local MOST_LANES = 200
-- Sidekiq 8 gives times in milliseconds, and earlier versions in seconds.
local FIRST_IN_MILLISECONDS = 1e11

-- When the job was enqueued, in seconds. Gives nil if the payload does not say.
local function enqueued_at(payload)
  local is_read, job = pcall(cjson.decode, payload)
  if not is_read or type(job) ~= 'table' then
    return nil
  end
  local time = tonumber(job.enqueued_at) or tonumber(job.created_at)
  return time and (time >= FIRST_IN_MILLISECONDS and time / 1000 or time)
end

-- The list's next job, or false, and since when it has waited. `effort` counts the `jobs` and `bytes` that are read.
function backlog.next_in(list, effort)
  local payload = call('LINDEX', asides.front(list), -1)
  effort.jobs = effort.jobs + 1
  effort.bytes = effort.bytes + #(payload or '')
  return payload, payload and enqueued_at(payload)
end

-- The keys of the lanes to look at, the longest first, and whether those are all.
local function sampled_keys(waitlist, count)
  if count == 0 then
    return {}, true
  elseif count <= MOST_LANES then
    return call('ZRANGE', waitlist.sizes, 0, -1, 'REV'), true
  end
  local last, sampled = MOST_LANES / 4 - 1, {}
  for _, found in ipairs({
    call('ZRANGE', waitlist.sizes, 0, last, 'REV'),
    call('ZRANGE', waitlist.ready, 0, last),
    call('ZRANGE', waitlist.ready, 0, last, 'REV'),
    call('ZRANGE', waitlist.resting, 0, last),
  }) do
    for _, key in ipairs(found) do
      sampled[#sampled + 1] = key
    end
  end
  return sampled, false
end

-- Shows `visit` each lane of a sample, the longest first, with its next job and since when that has waited. Says
-- whether those were all the lanes. It stops once `effort.bytes` has passed `budget`.
function backlog.each_front(waitlist, effort, budget, visit)
  local sampled, are_all = sampled_keys(waitlist, call('ZCARD', waitlist.sizes))
  local is_visited = {}
  for index, lane in ipairs(lanes.get_all(waitlist, sampled)) do
    if index > 1 and effort.bytes > budget then
      return false
    elseif not is_visited[lane] then
      is_visited[lane] = true
      visit(lane, backlog.next_in(lanes.list_of(lane), effort))
    end
  end
  return are_all
end

function backlog.earlier(first, second)
  return first and second and math.min(first, second) or first or second
end

-- A time as a reply can carry it, since Redis would round a number down.
function backlog.written(time)
  return time and string.format('%.6f', time) or false
end

return backlog
