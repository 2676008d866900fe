-- Moves some jobs of a waitlist in format 1 to the front of the list, keeping their order. Returns how many.

begin_writing()
local count = absorb(args.list, -16, -1)
if count > 0 then
  register(args.list.key)
end
return count
