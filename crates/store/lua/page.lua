-- The next jobs of a list or sorted set, after the last one that the caller saw. Positions count from the front, and
-- shift as pools take jobs or hand them back, so that job is looked for again.

local key, count, last = args.key, args.count, args.last and ARGV[args.last]

local function in_line(skipped, wanted)
  local page, jobs = call('LRANGE', key, -skipped - wanted, -skipped - 1), {}
  for index = #page, 1, -1 do
    jobs[#jobs + 1] = page[index]
  end
  return jobs
end

-- If it has gone, so have all that were ahead of it.
local function position_in_list()
  if call('LINDEX', key, -args.seen) == last then
    return args.seen
  end
  local behind = args.seen + 8 * count
  for _ = 1, 200 do
    local skipped = math.max(behind - count, 0)
    local jobs = in_line(skipped, behind - skipped)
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
  local is_there = call('ZSCORE', key, last)
  return is_there and call('ZRANK', key, last) + 1 or call('ZCOUNT', key, '-inf', '(' .. args.score)
end

if args.is_sorted then
  local seen = last and position_in_set() or 0
  return { 'seen', seen, 'jobs', call('ZRANGE', key, seen, seen + count - 1, 'WITHSCORES') }
end
local seen = last and position_in_list() or 0
return { 'seen', seen, 'jobs', in_line(seen, count) }
