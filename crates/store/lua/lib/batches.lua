-- Counting the members of batches, and enqueuing their callbacks.
--
-- A batch's members are a hash of each jid and its state, from which one that succeeds is removed. Counts change only
-- with that hash, so a job that runs twice is counted once. Whatever else a batch must wait for is a member too, in a
-- state that begins with OTHER: a child, a child's callback, and a client that is still adding jobs.

local keys = require('keys')
local commands = require('commands')
local call, try = commands.call, commands.try

local batches = {}

local OTHER = 'other_'
local COUNTS = {
  'total', 'succeeded', 'expired', 'fresh', 'retrying', 'dead', 'cancelled',
  'other_fresh', 'other_retrying', 'other_dead', 'other_cancelled',
}
local FACTS = {
  'lifetime', 'linger', 'parent', 'depth', 'cancelled_at', 'complete_at', 'success_at', 'death_at', 'finish_at',
}
-- These end a membership. A job that is `removed` is as if it had never been added.
local ENDINGS = { succeeded = true, expired = true, removed = true }

batches.OTHER = OTHER
-- The names of the queues that this script has given a callback.
batches.callback_queues = {}

local known_batches, changed_batches = {}, {}

-- False if there is no such batch.
function batches.get(bid)
  if known_batches[bid] == nil then
    local batch = { bid = bid, key = keys.batch .. bid, members = keys.members .. bid }
    for index, fact in ipairs(call('HMGET', batch.key, unpack(FACTS))) do
      batch[FACTS[index]] = fact
    end
    for index, count in ipairs(batch.lifetime and call('HMGET', batch.key, unpack(COUNTS)) or {}) do
      batch[COUNTS[index]] = tonumber(count or 0)
    end
    known_batches[bid] = batch.lifetime and batch
  end
  return known_batches[bid]
end

function batches.touch(batch)
  if not batch.is_changed then
    changed_batches[#changed_batches + 1] = batch
    batch.is_changed = true
  end
end

-- `kind` is OTHER, or empty for a job. Says whether it is new.
function batches.enrol(batch, id, kind)
  local is_new = call('HSETNX', batch.members, id, kind .. 'fresh') == 1
  if is_new then
    batch[kind .. 'fresh'] = batch[kind .. 'fresh'] + 1
    batch.total = batch.total + (kind == '' and 1 or 0)
    batches.touch(batch)
  end
  return is_new
end

-- A dead job that is requeued is on its way again. One that is deleted has died all the same.
local function next_state(state, progress)
  if progress == 'requeued' then
    return state == 'dead' and 'retrying' or state
  end
  return progress == 'cancelled' and state == 'dead' and state or progress
end

function batches.tally(batch, ids, progress)
  local gone, moved, seen = {}, {}, {}
  for index, stored in ipairs(commands.gather('HMGET', batch.members, ids)) do
    local id = ids[index]
    if stored and not seen[id] then
      local kind = string.sub(stored, 1, #OTHER) == OTHER and OTHER or ''
      local state = next_state(string.sub(stored, #kind + 1), progress)
      seen[id] = true
      batch[stored] = batch[stored] - 1
      if not ENDINGS[state] then
        table.insert(moved, id)
        table.insert(moved, kind .. state)
        batch[kind .. state] = batch[kind .. state] + 1
      elseif kind == '' and state == 'removed' then
        batch.total = batch.total - 1
      elseif kind == '' then
        batch[state] = batch[state] + 1
      end
      gone[#gone + 1] = ENDINGS[state] and id or nil
      batch.has_death = batch.has_death or state == 'dead'
      batches.touch(batch)
    end
  end
  -- A member that ran twice may be counted again after the last has gone.
  if ids[1] and not next(seen) and call('EXISTS', batch.members) == 0 then
    commands.untrack(batch.members)
  end
  commands.call_with('HDEL', batch.members, gone)
  commands.call_with('HSET', batch.members, moved)
end

local function enqueue_callback(batch, callback, now)
  local parent = batch.parent and batches.get(batch.parent)
  local stamp = callback.is_in_seconds and string.format('%.3f', now / 1000) or string.format('%d', now)
  local payload = string.sub(callback.payload, 1, -2) .. ',"enqueued_at":' .. stamp .. '}'
  if try('LPUSH', keys.queue .. callback.queue, payload) then
    try('SADD', keys.queues, callback.queue)
    table.insert(batches.callback_queues, callback.queue)
  else
    call('ZADD', keys.dead, now / 1000, payload)
  end
  if parent then
    batches.enrol(parent, callback.jid, OTHER)
  end
end

local function fire(batch, event, now)
  if not batch[event .. '_at'] then
    batch[event .. '_at'] = string.format('%d', now)
    call('HSET', batch.key, event .. '_at', batch[event .. '_at'])
    for _, callback in ipairs(cjson.decode(call('HGET', batch.key, 'on_' .. event) or '[]')) do
      enqueue_callback(batch, callback, now)
    end
    call('HDEL', batch.key, 'on_' .. event)
  end
end

-- Fires the events that are due. Gives the batch's state as a member of its parent.
local function fire_events(batch, now)
  local function count(state)
    return batch[state] + batch[OTHER .. state]
  end
  if batch.has_death then
    fire(batch, 'death', now)
  end
  if count('fresh') > 0 then
    return
  end
  fire(batch, 'complete', now)
  if count('retrying') > 0 then
    return 'retrying'
  end
  local state = (count('dead') > 0 and 'dead') or (count('cancelled') > 0 and 'cancelled') or 'succeeded'
  if state == 'succeeded' then
    fire(batch, 'success', now)
  end
  fire(batch, 'finish', now)
  return state
end

local function save_batch(batch, now)
  local counts, lasts = {}, tonumber(batch.success_at and batch.linger or batch.lifetime)
  for index, name in ipairs(COUNTS) do
    counts[2 * index - 1] = name
    counts[2 * index] = batch[name]
  end
  commands.call_with('HSET', batch.key, counts)
  call('PEXPIRE', batch.key, lasts)
  call('PEXPIRE', batch.members, lasts)
  call('ZADD', keys.batches, string.format('%d', now + lasts), batch.bid)
  -- The index lasts as long as its last entry.
  call('PEXPIRE', keys.batches, string.format('%d', call('ZRANGE', keys.batches, -1, -1, 'WITHSCORES')[2] - now))
end

-- Must follow any change. A parent is changed by its child, and so comes round again.
function batches.advance()
  local now, index = changed_batches[1] and commands.clock(), 1
  while changed_batches[index] do
    local batch = changed_batches[index]
    local state, parent = fire_events(batch, now), batch.parent and batches.get(batch.parent)
    batch.is_changed = false
    index = index + 1
    save_batch(batch, now)
    if parent then
      parent.has_death = parent.has_death or batch.has_death
      batches.tally(parent, { state and 'batch:' .. batch.bid }, state)
      batches.touch(parent)
    end
  end
  changed_batches = {}
end

-- Each entry has a `bid`, its members' `ids`, and their `progress`.
function batches.tally_all(entries)
  for _, entry in ipairs(entries) do
    local batch = batches.get(entry.bid)
    if batch then
      batches.tally(batch, entry.ids, entry.progress)
    else
      commands.untrack(keys.batch .. entry.bid)
    end
  end
end

return batches
