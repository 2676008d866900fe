-- Puts some of the jobs that a sieve set aside back at the front of their queue. Returns 1 while any remain.

begin_writing()
local name = call('SRANDMEMBER', 'posse:1:asides')
if not name then
  call('DEL', 'posse:1:sifting')
  return 0
end
local aside, queue = 'posse:1:aside:' .. name, 'queue:' .. name
if call('EXISTS', aside) == 0 then
  call('SREM', 'posse:1:asides', name)
elseif call('RENAMENX', aside, queue) == 0 then
  for _ = 1, 500 do
    if not call('LMOVE', aside, queue, 'LEFT', 'RIGHT') then
      break
    end
  end
end
return 1
