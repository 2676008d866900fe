-- A pool's heartbeat: renews its lease, writes what Sidekiq's API reads, and looks for pools that have stopped.

local identity, lease, day = arg(), tonumber(arg()), arg()
local now = clock()
begin_writing()
if call('ZSCORE', 'posse:1:revoked', identity) then
  return false
end

-- Without a pulse nobody has been able to beat, so everybody gets a fresh lease.
local pulse = call('PTTL', 'posse:1:pulse')
if pulse < 0 then
  local fences = call('HGETALL', 'posse:1:fences')
  for index = 1, #fences, 2 do
    call('ZADD', 'posse:1:leases', 'XX', now + string.match(fences[index + 1], '%d+$'), fences[index])
  end
end
if pulse < lease / 2 then
  call('SET', 'posse:1:pulse', 1, 'PX', math.floor(lease / 2))
end
call('ZADD', 'posse:1:leases', now + lease, identity)

for _, stat in ipairs({ 'stat:processed', 'stat:failed' }) do
  local count = arg()
  if count ~= '0' then
    redis.pcall('INCRBY', stat, count)
    redis.pcall('INCRBY', stat .. ':' .. day, count)
    call('EXPIRE', stat .. ':' .. day, 157680000)
  end
end

-- Writes the next arguments, a count and that many values, to each of the hashes.
local function write(keys)
  local first, count = cursor + 2, tonumber(arg())
  for _, key in ipairs(keys) do
    for at = first, first + count - 1, 1000 do
      call('HSET', key, unpack(ARGV, at, math.min(at + 999, first + count - 1)))
    end
    call('EXPIRE', key, 60)
  end
  cursor = cursor + count
end

call('SADD', 'processes', identity)
write({ identity })
-- Sidekiq renamed this hash in 6.4.2, and each version reads only its own.
call('DEL', identity .. ':work', identity .. ':workers')
write({ identity .. ':work', identity .. ':workers' })

return {
  call('RPOP', identity .. '-signals'),
  call('ZRANGEBYSCORE', 'posse:1:leases', '-inf', now, 'LIMIT', 0, 20),
  call('EXISTS', 'posse:1:asides') == 1 and 1 - call('EXISTS', 'posse:1:sifting') or 0,
}
