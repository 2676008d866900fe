-- Removes every trace of a pool that holds nothing.

local identity, held = arg(), arg()
if call('EXISTS', held) == 1 then
  return 0
end
call('ZREM', 'posse:1:leases', identity)
summon()
call('HDEL', 'posse:1:fences', identity)
call('SREM', 'processes', identity)
call('DEL', identity, identity .. ':work', identity .. ':workers', identity .. '-signals')
if call('EXISTS', 'posse:1:leases') == 0 then
  call('DEL', 'posse:1:pulse', SUMMONS)
end
return 1
