-- Reads the next jobs of a list or sorted set, after the last job that the caller saw. Positions count from the front,
-- and shift as pools take jobs or hand them back, so that job is looked for again.
--
-- Input
--   key, is_sorted      the list or the sorted set
--   count               the most jobs to read
--   last, seen, score   the last job that was seen, if any: the position of its payload, its place, and its score
-- Reply
--   seen                how many jobs are ahead of the page
--   jobs, scores        those of the page; a list has no scores

local args = ...
local call = require('commands').call

-- How many pages behind its old place the last job is looked for, and how many in all.
local PAGES_BEHIND, MOST_PAGES = 8, 200

local key, count = args.key, args.count
local last = args.last and ARGV[args.last]

local function from_front(skipped, wanted)
  local page, jobs = call('LRANGE', key, -skipped - wanted, -skipped - 1), {}
  for index = #page, 1, -1 do
    jobs[#jobs + 1] = page[index]
  end
  return jobs
end

-- If the last job has gone, so have all that were ahead of it.
local function position_in_list()
  if call('LINDEX', key, -args.seen) == last then
    return args.seen
  end
  local behind = args.seen + PAGES_BEHIND * count
  for _ = 1, MOST_PAGES do
    local skipped = math.max(behind - count, 0)
    local jobs = from_front(skipped, behind - skipped)
    for index = #jobs, 1, -1 do
      if jobs[index] == last then
        return skipped + index
      end
    end
    behind = skipped
    if behind == 0 then
      break
    end
  end
  return behind
end

local function position_in_set()
  local rank = call('ZRANK', key, last)
  return rank and rank + 1 or call('ZCOUNT', key, '-inf', '(' .. args.score)
end

if not args.is_sorted then
  local seen = last and position_in_list() or 0
  return { 'seen', seen, 'jobs', from_front(seen, count), 'scores', {} }
end

local seen = last and position_in_set() or 0
local found = call('ZRANGE', key, seen, seen + count - 1, 'WITHSCORES')
local jobs, scores = {}, {}
for index = 1, #found / 2 do
  jobs[index] = found[2 * index - 1]
  scores[index] = found[2 * index]
end
return { 'seen', seen, 'jobs', jobs, 'scores', scores }
