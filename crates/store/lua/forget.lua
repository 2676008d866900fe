-- Removes every trace of a pool that holds nothing.

local identity = args.identity
if call('EXISTS', args.held) == 1 then
  return 0
end
call('ZREM', LEASES, identity)
call('HDEL', FENCES, identity)
slots_in_use(args.host_slot)
try('SREM', 'processes', identity)
call('DEL', identity, identity .. ':work', identity .. ':workers', identity .. '-signals')
if call('EXISTS', LEASES) == 0 then
  call('DEL', PULSE)
end
return 1
