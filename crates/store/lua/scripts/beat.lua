-- A pool's heartbeat: renews its lease, writes what Sidekiq's API reads, and looks for pools that have stopped.
-- It also ends the holds on batches whose clients have stopped.
--
-- Input
--   identity, lease     the pool, and its lease in milliseconds
--   processed, failed   the runs to add to Sidekiq's counts, in all and for the `day`
--   process             the fields and values of its entry in `processes`
--   work                the `id` and `payload` of each running job
--   has_unlisted        whether it works queues that its entry leaves out
-- Reply
--   false if its lease was revoked, or else:
--   signal              one that the Web UI has sent
--   lacks_unlisted      whether the pool must write those queues
--   lapsed              some pools whose leases have run out
--   has_stray_jobs      whether a command has died and left jobs aside
--   refusal             why the entry could not be written

local args = ...
local keys = require('keys')
local commands = require('commands')
local call, try = commands.call, commands.try

-- In seconds, as Sidekiq keeps them.
local DAY_COUNT_LIFETIME, ENTRY_LIFETIME = 157680000, 60
local MOST_LAPSED = 20

local identity, lease = args.identity, args.lease
local now = commands.clock()
commands.begin_writing()
if call('ZSCORE', keys.revoked, identity) then
  return false
end

-- Without a pulse nobody has been able to beat, so everybody gets a fresh lease.
local pulse = call('PTTL', keys.pulse)
if pulse < 0 then
  local fences = call('HGETALL', keys.fences)
  for index = 1, #fences, 2 do
    call('ZADD', keys.leases, 'XX', now + string.match(fences[index + 1], '%d+$'), fences[index])
  end
end
if pulse < lease / 2 then
  call('SET', keys.pulse, 1, 'PX', math.floor(lease / 2))
end
call('ZADD', keys.leases, now + lease, identity)

-- A fault in a batch must not cost the pool its lease.
if call('EXISTS', keys.holds) == 1 then
  pcall(function()
    local holds = require('holds')
    local tend = pulse < 0 and holds.renew_all or holds.cancel_lapsed
    tend()
    require('batches').advance()
  end)
end

local function count(stat, runs)
  if runs > 0 then
    try('INCRBY', stat, runs)
    try('INCRBY', stat .. ':' .. args.day, runs)
    try('EXPIRE', stat .. ':' .. args.day, DAY_COUNT_LIFETIME)
  end
end
count(keys.processed, args.processed)
count(keys.failed, args.failed)

local function write(key, entries)
  commands.call_with('HSET', key, entries)
  call('EXPIRE', key, ENTRY_LIFETIME)
end

-- The lease matters more than what people see, so a failure here is only reported.
local signal, lacks_unlisted = false, false
local is_shown, refusal = pcall(function()
  write(identity, args.process)
  -- Sidekiq renamed this hash in 6.4.2, and each version reads only its own.
  local work = {}
  for index, entry in ipairs(args.work) do
    work[2 * index - 1] = entry.id
    work[2 * index] = ARGV[entry.payload]
  end
  call('DEL', identity .. ':work', identity .. ':workers')
  write(identity .. ':work', work)
  write(identity .. ':workers', work)
  lacks_unlisted = args.has_unlisted and call('HEXISTS', identity, 'posse_queues') == 0
  signal = call('RPOP', identity .. '-signals')
  call('SADD', keys.processes, identity)
end)

return {
  'signal', signal,
  'lacks_unlisted', lacks_unlisted,
  'lapsed', call('ZRANGEBYSCORE', keys.leases, '-inf', now, 'LIMIT', 0, MOST_LAPSED),
  'has_stray_jobs', call('EXISTS', keys.queue_asides, keys.lane_asides) > 0 and call('EXISTS', keys.editor) == 0,
  'refusal', not is_shown and tostring(refusal),
}
