-- Makes a client's changes to batches, in one step. They are all refused if any batch or key cannot take them.
--
-- Input
--   id                  the call's, by which Redis knows a call that is sent again
--   by                  the jid of the job that is asking, if any
--   new                 batches to make: each has a `bid`, the `fields` of its hash, and perhaps a `parent`
--   holds               one for each batch that is being filled; see lib/holds. One that `is_last` is released
--   jobs                members to push: each has a `bid` and a `jid`, and what lib/pushes needs
-- Reply
--   { 'twins', TWINS }, with the position from 0 and the twin's jid for each job that was dropped; or
--   { 'refused', { NAME, CAUSE } }, where the cause is 'missing', 'cancelled', 'finished', 'made', 'deep' or 'torn' for
--   the batch with that id, 'queue' for a queue whose key is not a list, or 'key' for another key of the wrong type

local args = ...
local keys = require('keys')
local commands = require('commands')
local batches = require('batches')
local holds = require('holds')
local pushes = require('pushes')
local call, try = commands.call, commands.try

local MOST_DEPTH, REPEAT_WINDOW = 32, 60000
-- What a call's receipt says until the call has stored everything.
local BEGUN = 'begun'

-- How deep each batch is that can take more.
local depths = {}

local function is_member(batch)
  return args.by and call('HEXISTS', batch.members, args.by) == 1
end

-- A batch may have finished because this client's lease ran out, and then still takes the client's jobs.
local function is_held(batch)
  for _, hold in ipairs(args.holds) do
    if hold.bid == batch.bid and holds.is_known(batch, hold) then
      return true
    end
  end
end

local function refusal_of_batch(bid)
  local batch = depths[bid] or batches.get(bid)
  if depths[bid] then
    return
  elseif not batch then
    return 'missing'
  elseif batch.cancelled_at then
    return 'cancelled'
  elseif batch.finish_at and not is_member(batch) and not is_held(batch) then
    return 'finished'
  end
  depths[bid] = tonumber(batch.depth)
end

local checked = {}

-- Whether Redis refuses a command that only reads the key.
local function is_broken(key, command, ...)
  local is_checked = checked[key]
  checked[key] = true
  return not is_checked and not try(command, key, ...)
end

local function refusal_of_job(job)
  local cause = refusal_of_batch(job.bid)
  if cause then
    return { job.bid, cause }
  elseif job.queue and is_broken(keys.queue .. job.queue, 'LLEN') then
    return { job.queue, 'queue' }
  elseif job.queue and is_broken(keys.queues, 'SRANDMEMBER', 1) then
    return { keys.queues, 'key' }
  elseif job.at and is_broken(keys.schedule, 'ZCARD') then
    return { keys.schedule, 'key' }
  elseif job.lock and is_broken(keys.lock .. job.lock.digest, 'HLEN') then
    return { keys.lock .. job.lock.digest, 'key' }
  end
end

local function refusal()
  for _, new in ipairs(args.new) do
    -- A batch that was made twice could become its own ancestor.
    if depths[new.bid] or call('EXISTS', keys.batch .. new.bid) == 1 then
      return { new.bid, 'made' }
    end
    local cause = new.parent and refusal_of_batch(new.parent)
    depths[new.bid] = new.parent and not cause and depths[new.parent] + 1 or 1
    if cause or depths[new.bid] > MOST_DEPTH then
      return { new.parent, cause or 'deep' }
    end
  end
  for _, hold in ipairs(args.holds) do
    local cause = refusal_of_batch(hold.bid)
    if cause then
      return { hold.bid, cause }
    end
  end
  for _, job in ipairs(args.jobs) do
    local refused = refusal_of_job(job)
    if refused then
      return refused
    end
  end
  for _, key in ipairs({ keys.batches, keys.holds }) do
    if is_broken(key, 'ZCARD') then
      return { key, 'key' }
    end
  end
end

local function make(new)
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

local function push_all(twins)
  for index, job in ipairs(args.jobs) do
    local twin = pushes.push(job)
    if twin then
      twins[#twins + 1] = { index - 1, twin }
    else
      batches.enrol(batches.get(job.bid), job.jid, '')
    end
  end
end

-- A client may send its call again if the answer is lost.
local receipt = keys.batch_call .. args.id
local earlier = call('GET', receipt)
if earlier then
  return earlier == BEGUN and { 'refused', { args.holds[1].bid, 'torn' } } or { 'twins', {} }
end
local refused = refusal()
if refused then
  return { 'refused', refused }
end
-- A full Redis refuses the first write, and no later one.
call('SET', receipt, BEGUN, 'PX', REPEAT_WINDOW)

for _, new in ipairs(args.new) do
  make(new)
end
-- A running member keeps its own batch open, and its failure is counted there, so it needs no hold on that batch.
local needed = {}
for _, hold in ipairs(args.holds) do
  if not is_member(batches.get(hold.bid)) then
    holds.take(hold)
    needed[#needed + 1] = hold
  end
end

-- An ACL can still refuse a push. The jobs before it cannot be taken back, so their batches must never succeed.
local twins = {}
local is_pushed, cause = pcall(push_all, twins)
for _, hold in ipairs(needed) do
  if hold.is_last or not is_pushed then
    holds.release(hold, is_pushed and 'succeeded' or 'cancelled')
  end
end
batches.advance()
if not is_pushed then
  error(cause, 0)
end
call('SET', receipt, 1, 'PX', REPEAT_WINDOW)
return { 'twins', twins }
