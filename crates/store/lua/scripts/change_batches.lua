-- Makes a client's changes to batches, in one step. They are all refused if any batch cannot take them.
--
-- Input
--   id                  the call's, by which Redis knows a call that is sent again
--   by                  the jid of the job that is asking, if any
--   new                 batches to make: each has a `bid`, the `fields` of its hash, and perhaps a `parent`
--   holds               the `bid` and `id` of each member that keeps a batch from ending while more is to come
--   jobs                members to push: each has a `bid` and a `jid`, and what lib/pushes needs
--   tallies             see lib/batches
-- Reply
--   { 'twins', TWINS }, with the position from 0 and the twin's jid for each job that was dropped; or
--   { 'refused', { NAME, CAUSE } }, where the cause is 'missing', 'cancelled', 'finished', 'made' or 'deep' for the
--   batch with that id, or 'queue' for a queue whose key is not a list

local args = ...
local keys = require('keys')
local commands = require('commands')
local batches = require('batches')
local pushes = require('pushes')
local call = commands.call

local MOST_DEPTH, REPEAT_WINDOW = 32, 60000

local depths = {}

local function is_member(batch)
  return args.by and call('HEXISTS', batch.members, args.by) == 1
end

local function refusal(bid)
  local batch = depths[bid] or batches.get(bid)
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
local receipt = keys.batch_call .. args.id
if call('EXISTS', receipt) == 1 then
  return { 'twins', {} }
end

for _, new in ipairs(args.new) do
  -- A batch that was made twice could become its own ancestor.
  if depths[new.bid] or call('EXISTS', keys.batch .. new.bid) == 1 then
    return { 'refused', { new.bid, 'made' } }
  end
  local cause = new.parent and refusal(new.parent)
  depths[new.bid] = new.parent and not cause and depths[new.parent] + 1 or 1
  if cause or depths[new.bid] > MOST_DEPTH then
    return { 'refused', { new.parent, cause or 'deep' } }
  end
end
for _, entries in ipairs({ args.holds, args.jobs }) do
  for _, entry in ipairs(entries) do
    local cause = refusal(entry.bid)
    if cause then
      return { 'refused', { entry.bid, cause } }
    elseif entry.queue and not commands.try('LLEN', keys.queue .. entry.queue) then
      return { 'refused', { entry.queue, 'queue' } }
    end
  end
end
-- A full Redis refuses the first write, and no later one.
call('SET', receipt, 1, 'PX', REPEAT_WINDOW)

for _, new in ipairs(args.new) do
  local key, now = keys.batch .. new.bid, commands.clock()
  call('HSET', key, 'created_at', string.format('%d', now), 'depth', depths[new.bid], unpack(new.fields))
  if new.parent then
    local parent = batches.get(new.parent)
    call('HSET', key, 'parent', new.parent)
    call('HSET', parent.key, 'children', (call('HGET', parent.key, 'children') or 0) + 1)
    batches.enrol(parent, 'batch:' .. new.bid, batches.OTHER)
  end
  batches.touch(batches.get(new.bid))
  for _, expired in ipairs(call('ZRANGEBYSCORE', keys.batches, '-inf', now, 'LIMIT', 0, 10)) do
    call('ZREM', keys.batches, expired)
  end
end

-- A running member keeps its own batch open, and would leave a hold behind if it were killed.
for _, hold in ipairs(args.holds) do
  if not is_member(batches.get(hold.bid)) then
    batches.enrol(batches.get(hold.bid), hold.id, batches.OTHER)
  end
end

local twins = {}
for index, job in ipairs(args.jobs) do
  local twin = pushes.push(job)
  if twin then
    twins[#twins + 1] = { index - 1, twin }
  else
    batches.enrol(batches.get(job.bid), job.jid, '')
  end
end

batches.tally_all(args.tallies)
batches.advance()
return { 'twins', twins }
