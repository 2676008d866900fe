-- The jobs at some positions of a queue, until a number of bytes is reached.

local budget, found = args.budget, {}
for index, position in ipairs(args.positions) do
  found[index] = call('LINDEX', args.key, position) or ''
  budget = budget - #found[index]
  if budget <= 0 then
    break
  end
end
return found
