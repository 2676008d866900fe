-- The payloads of some held jobs, until a number of bytes is reached. A job that has gone reads as false.

local budget, found = args.budget, {}
for index, field in ipairs(args.fields) do
  found[index] = call('HGET', args.held, field)
  budget = budget - #(found[index] or '')
  if budget <= 0 then
    break
  end
end
return found
