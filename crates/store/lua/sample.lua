-- The jobs at some positions of a queue, until a number of bytes is reached.

local key, budget = arg(), tonumber(arg())
local found = {}
for index = cursor + 1, #ARGV do
  local payload = call('LINDEX', key, ARGV[index]) or ''
  found[#found + 1], budget = payload, budget - #payload
  if budget <= 0 then break end
end
return found
