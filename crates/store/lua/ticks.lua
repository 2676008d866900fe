-- The last tick of each recurring job. One that is new counts from now.

local now, last = math.min(arg(), clock() / 1000), {}
begin_writing()
for index = 2, #ARGV do
  call('HSETNX', 'posse:1:ticks', ARGV[index], now)
  last[index - 1] = call('HGET', 'posse:1:ticks', ARGV[index])
end
return last
