-- The jobs of each set whose time has come, each with that time, until a number of bytes is reached.

local found = {}
for index, set in ipairs(args.sets) do
  local budget, jobs = args.budget, {}
  local due, cause = try('ZRANGEBYSCORE', set, '-inf', args.now, 'LIMIT', 0, args.count, 'WITHSCORES')
  for at = 1, due and #due or 0, 2 do
    jobs[at], jobs[at + 1], budget = due[at], due[at + 1], budget - #due[at]
    if budget <= 0 then
      break
    end
  end
  found[index] = { 'jobs', jobs, 'refusal', cause or false }
end
return found
