-- A pool's heartbeat: renews its lease, writes what Sidekiq's API reads, and looks for pools that have stopped.
-- Gives false if its lease was revoked.

local identity, lease, now = args.identity, args.lease, clock()
begin_writing()
if call('ZSCORE', REVOKED, identity) then
  return false
end

-- Without a pulse nobody has been able to beat, so everybody gets a fresh lease.
local pulse = call('PTTL', PULSE)
if pulse < 0 then
  local fences = call('HGETALL', FENCES)
  for index = 1, #fences, 2 do
    call('ZADD', LEASES, 'XX', now + string.match(fences[index + 1], '%d+$'), fences[index])
  end
end
if pulse < lease / 2 then
  call('SET', PULSE, 1, 'PX', math.floor(lease / 2))
end
call('ZADD', LEASES, now + lease, identity)

local function count(stat, runs)
  if runs > 0 then
    try('INCRBY', stat, runs)
    try('INCRBY', stat .. ':' .. args.day, runs)
    try('EXPIRE', stat .. ':' .. args.day, 157680000)
  end
end
count('stat:processed', args.processed)
count('stat:failed', args.failed)

local function write(key, entries)
  call_with('HSET', key, entries)
  call('EXPIRE', key, 60)
end

-- The lease matters more than what people see, so a failure here is only reported.
local signal, lacks_unlisted = false, false
local is_shown, refusal = pcall(function()
  write(identity, args.process)
  -- Sidekiq renamed this hash in 6.4.2, and each version reads only its own.
  local work = {}
  for index, entry in ipairs(args.work) do
    work[2 * index - 1], work[2 * index] = entry.id, ARGV[entry.payload]
  end
  call('DEL', identity .. ':work', identity .. ':workers')
  write(identity .. ':work', work)
  write(identity .. ':workers', work)
  lacks_unlisted = args.has_unlisted and call('HEXISTS', identity, 'posse_queues') == 0
  signal = call('RPOP', identity .. '-signals')
  call('SADD', 'processes', identity)
end)

local has_asides = call('EXISTS', unpack(args.asides)) > 0
return {
  'signal', signal,
  'lacks_unlisted', lacks_unlisted and 1 or 0,
  'lapsed', call('ZRANGEBYSCORE', LEASES, '-inf', now, 'LIMIT', 0, 20),
  'has_stray_jobs', has_asides and 1 - call('EXISTS', args.editor_key) or 0,
  'refusal', not is_shown and tostring(refusal),
}
