-- The positions in KEYS of the queues that hold jobs. Reading the empty ones asks for a message at their next push.

local found = {}
if redis.call('EXISTS', unpack(KEYS)) > 0 then
  for index, key in ipairs(KEYS) do
    if redis.call('EXISTS', key) == 1 then
      found[#found + 1] = index - 1
    end
  end
end
return found
