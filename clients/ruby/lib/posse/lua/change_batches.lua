-- A client's changes to batches, in one step. They are all refused if any batch cannot take them.
--
-- `by` is the jid of the job that is asking, if any. `holds` keep batches from ending while more is to come.

local MOST_DEPTH, REPEAT_WINDOW = 32, 60000

local depths = {}

local function is_member(batch)
  return args.by and call('HEXISTS', batch.members, args.by) == 1
end

local function refusal(bid)
  local batch = depths[bid] or batch_named(bid)
  if depths[bid] then
    return
  elseif not batch then
    return 'missing'
  elseif batch.cancelled_at then
    return 'cancelled'
  elseif batch.finish_at and not is_member(batch) then
    return 'finished'
  end
  depths[bid] = tonumber(batch.depth)
end

-- A client may send its call again if the answer is lost.
local receipt = 'posse:2:batch-call:' .. args.id
if call('EXISTS', receipt) == 1 then
  return { 'twins', {} }
end

for _, new in ipairs(args.new) do
  -- A batch that was made twice could become its own ancestor.
  if depths[new.bid] or call('EXISTS', 'posse:2:batch:' .. new.bid) == 1 then
    return { 'refused', new.bid, 'cause', 'made' }
  end
  local cause = new.parent and refusal(new.parent)
  depths[new.bid] = new.parent and not cause and depths[new.parent] + 1 or 1
  if cause or depths[new.bid] > MOST_DEPTH then
    return { 'refused', new.parent, 'cause', cause or 'deep' }
  end
end
for _, entries in ipairs({ args.holds, args.jobs }) do
  for _, entry in ipairs(entries) do
    local cause = refusal(entry.bid)
    if cause then
      return { 'refused', entry.bid, 'cause', cause }
    elseif entry.queue and not try('LLEN', 'queue:' .. entry.queue) then
      return { 'refused', entry.queue, 'cause', 'queue' }
    end
  end
end
-- A full Redis refuses the first write, and no later one.
call('SET', receipt, 1, 'PX', REPEAT_WINDOW)

for _, new in ipairs(args.new) do
  local key, now = 'posse:2:batch:' .. new.bid, clock()
  call('HSET', key, 'created_at', string.format('%d', now), 'depth', depths[new.bid], unpack(new.fields))
  if new.parent then
    local parent = batch_named(new.parent)
    call('HSET', key, 'parent', new.parent)
    call('HSET', parent.key, 'children', (call('HGET', parent.key, 'children') or 0) + 1)
    enrol(parent, 'batch:' .. new.bid, OTHER)
  end
  touch(batch_named(new.bid))
  for _, expired in ipairs(call('ZRANGEBYSCORE', BATCHES, '-inf', now, 'LIMIT', 0, 10)) do
    call('ZREM', BATCHES, expired)
  end
end

-- A running member keeps its own batch open, and would leave a hold behind if it were killed.
for _, hold in ipairs(args.holds) do
  if not is_member(batch_named(hold.bid)) then
    enrol(batch_named(hold.bid), hold.id, OTHER)
  end
end

local twins, queues = {}, {}
for index, job in ipairs(args.jobs) do
  local lock = job.lock
  local twin = lock and call('HGET', lock.key, 'jid')
  if twin and twin ~= job.jid then
    call('HSET', lock.key, 'dropped', 1)
    twins[#twins + 1], twins[#twins + 2] = index - 1, twin
  else
    enrol(batch_named(job.bid), job.jid, '')
    if job.at then
      call('ZADD', 'schedule', job.at, ARGV[job.payload])
    else
      queues[job.queue] = queues[job.queue] or call('SADD', 'queues', job.queue)
      call('LPUSH', 'queue:' .. job.queue, ARGV[job.payload])
    end
    if lock then
      call('HSET', lock.key, 'jid', job.jid)
      call('PEXPIRE', lock.key, lock.ttl)
    end
  end
end

tally_all(args.tallies)
advance_batches()
return { 'twins', twins }
