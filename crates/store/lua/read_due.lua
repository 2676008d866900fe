-- The jobs of each set whose time has come, until a number of bytes is reached.

local found = {}
for index, set in ipairs(args.sets) do
  local budget, jobs = args.budget, {}
  local due, cause = try('ZRANGEBYSCORE', set, '-inf', args.now, 'LIMIT', 0, args.count)
  for _, payload in ipairs(due or {}) do
    jobs[#jobs + 1], budget = payload, budget - #payload
    if budget <= 0 then
      break
    end
  end
  found[index] = { 'jobs', jobs, 'refusal', cause or false }
end
return found
