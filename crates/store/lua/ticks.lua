-- The last tick of each recurring job. One that is new counts from now.

local now, last = math.min(args.now, clock() / 1000), {}
begin_writing()
for index, name in ipairs(args.names) do
  call('HSETNX', 'posse:1:ticks', name, now)
  last[index] = call('HGET', 'posse:1:ticks', name)
end
return last
