-- The last tick of each recurring job. One that is new counts from now. So does one whose last tick is further ahead
-- than any claim may be, as a clock that has been put back leaves it; its entry says what that tick was.

local redis_now = clock() / 1000
local now, last = math.min(args.now, redis_now), {}
begin_writing()
for index, name in ipairs(args.names) do
  local stored = call('HGET', 'posse:1:ticks', name)
  local is_ahead = (tonumber(stored) or 0) > redis_now + args.max_skew
  if is_ahead or not stored then
    call('HSET', 'posse:1:ticks', name, now)
  end
  last[index] = { 'at', call('HGET', 'posse:1:ticks', name), 'dropped', is_ahead and stored }
end
return last
