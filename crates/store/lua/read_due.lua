-- The jobs of each set whose time has come, until a number of bytes is reached.
-- With `wants_times`, it gives those times too.

local options = { 'LIMIT', 0, args.count, args.wants_times and 'WITHSCORES' or nil }
local step, found = args.wants_times and 2 or 1, {}
for index, set in ipairs(args.sets) do
  local budget, jobs, times = args.budget, {}, {}
  local due, cause = try('ZRANGEBYSCORE', set, '-inf', args.now, unpack(options))
  for number = 1, due and #due / step or 0 do
    local at = (number - 1) * step + 1
    jobs[number], times[number], budget = due[at], args.wants_times and due[at + 1] or nil, budget - #due[at]
    if budget <= 0 then
      break
    end
  end
  found[index] = { 'jobs', jobs, 'times', times, 'refusal', cause or false }
end
return found
