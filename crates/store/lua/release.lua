-- Moves the last jobs of a waitlist to the front of their queue. Returns how many.

local list, moved, budget = args.list, 0, args.budget
begin_writing()
while moved < 200 and budget > 0 do
  if call('EXISTS', list.key) == 0 and absorb(list, -1, -1) == 0 then
    slots_in_use(args.slots)
    unregister(list)
    break
  end
  moved, budget = moved + 1, budget - #call('LMOVE', list.key, args.queue.key, 'LEFT', 'RIGHT')
end
if moved > 0 then
  call('SADD', 'queues', args.queue.name)
end
return moved
