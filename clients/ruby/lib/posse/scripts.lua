--!df flags=allow-undeclared-keys
-- script/update-gem generates this file from crates/store/lua. Do not edit it.
local modules, package = {}, { loaded = {} }
local function require(name)
  package.loaded[name] = package.loaded[name] or modules[name]()
  return package.loaded[name]
end
function modules.batches()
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
local ENDINGS = { succeeded = true, expired = true, removed = true }
batches.OTHER = OTHER
batches.callback_queues = {}
local known_batches, changed_batches = {}, {}
function batches.get(bid)
  if known_batches[bid] == nil then
    local batch = { bid = bid, key = 'posse:2:batch:' .. bid, members = 'posse:2:members:' .. bid }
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
function batches.enrol(batch, id, kind)
  local is_new = call('HSETNX', batch.members, id, kind .. 'fresh') == 1
  if is_new then
    batch[kind .. 'fresh'] = batch[kind .. 'fresh'] + 1
    batch.total = batch.total + (kind == '' and 1 or 0)
    batches.touch(batch)
  end
  return is_new
end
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
  commands.call_with('HDEL', batch.members, gone)
  commands.call_with('HSET', batch.members, moved)
end
local function enqueue_callback(batch, callback, now)
  local parent = batch.parent and batches.get(batch.parent)
  local stamp = callback.is_in_seconds and string.format('%.3f', now / 1000) or string.format('%d', now)
  local payload = string.sub(callback.payload, 1, -2) .. ',"enqueued_at":' .. stamp .. '}'
  if try('LPUSH', 'queue:' .. callback.queue, payload) then
    try('SADD', 'queues', callback.queue)
    table.insert(batches.callback_queues, callback.queue)
  else
    call('ZADD', 'dead', now / 1000, payload)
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
  call('ZADD', 'posse:2:batches', string.format('%d', now + lasts), batch.bid)
  call('PEXPIRE', 'posse:2:batches', string.format('%d', call('ZRANGE', 'posse:2:batches', -1, -1, 'WITHSCORES')[2] - now))
end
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
function batches.tally_all(entries)
  for _, entry in ipairs(entries) do
    local batch = batches.get(entry.bid)
    if batch then
      batches.tally(batch, entry.ids, entry.progress)
    else
      commands.untrack('posse:2:batch:' .. entry.bid)
    end
  end
end
return batches
end
function modules.cancellations()
local commands = require('commands')
local call = commands.call
local cancellations = {}
local LONGEST = 30 * 86400 * 1000
local ANSWER_LIFETIME = 300000
local LAST = ''
local ALL_INDEXED = '.0'
local function extend_controls(lasts_until)
  local known = call('HGET', 'posse:1:controls', 'cancelling')
  local is_indexed = not known or string.sub(known, -#ALL_INDEXED) == ALL_INDEXED
  lasts_until = math.max(lasts_until, tonumber(known or 0))
  call('HSET', 'posse:1:controls', 'cancelling', string.format('%d', lasts_until) .. (is_indexed and ALL_INDEXED or ''))
  require('controls').revise()
  return lasts_until
end
function cancellations.ask(jids, lasts)
  local now = commands.clock()
  local score = math.max(now * 1000, tonumber(call('ZSCORE', 'posse:3:cancellations', LAST) or 0))
  for _, jid in ipairs(jids) do
    score = score + 1
    call('SET', 'posse:2:cancel:' .. jid, 'asked', 'PX', string.format('%d', lasts))
    call('ZADD', 'posse:3:cancellations', string.format('%d', score), jid)
  end
  call('ZADD', 'posse:3:cancellations', string.format('%d', score), LAST)
  call('ZREMRANGEBYSCORE', 'posse:3:cancellations', '-inf', string.format('%d', (now - LONGEST) * 1000))
  call('PEXPIRE', 'posse:3:cancellations', string.format('%d', extend_controls(now + lasts) - now))
end
function cancellations.is_asked(jid)
  local key = 'posse:2:cancel:' .. jid
  local state, refusal = commands.try('GETEX', key)
  if refusal then
    state = call('GET', key)
    if not state then
      commands.untrack(key)
    end
  end
  return state == 'asked'
end
function cancellations.answer(jid, answer)
  call('SET', 'posse:2:cancel:' .. jid, answer, 'PX', ANSWER_LIFETIME)
  call('ZREM', 'posse:3:cancellations', jid)
end
function cancellations.take_notices(count)
  local payloads = {}
  for index = 1, count do
    payloads[index] = commands.try('RPOP', 'posse:2:cancelled') or nil
    if not payloads[index] then
      break
    end
  end
  return payloads
end
return cancellations
end
function modules.commands()
local commands = {}
local MOST_VALUES = 1000
local function try(...)
  local reply = redis.pcall(...)
  if type(reply) ~= 'table' or not reply.err then
    return reply
  end
  local command, key = ...
  return nil, reply.err .. '; the command was ' .. command .. (key and ' ' .. key or '')
end
local function call(...)
  local reply, cause = try(...)
  if cause then
    error(cause, 0)
  end
  return reply
end
commands.try = try
commands.call = call
function commands.call_with(command, key, values)
  for first = 1, #values, MOST_VALUES do
    call(command, key, unpack(values, first, math.min(first + MOST_VALUES - 1, #values)))
  end
end
function commands.gather(command, key, values)
  local answers = {}
  for first = 1, #values, MOST_VALUES do
    local last = math.min(first + MOST_VALUES - 1, #values)
    for index, answer in ipairs(call(command, key, unpack(values, first, last))) do
      answers[first + index - 1] = answer
    end
  end
  return answers
end
function commands.clock()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end
function commands.begin_writing()
  call('HDEL', 'posse:1:fences', '')
end
function commands.untrack(key)
  if try('HSET', key, '', '') then
    call('HDEL', key, '')
  end
end
return commands
end
function modules.controls()
local call = require('commands').call
local controls = {}
local NO_PATH = '1'
function controls.revise()
  local time = call('TIME')
  local old = call('HGET', 'posse:1:controls', 'version')
  local version = time[1] .. '.' .. time[2]
  if old and string.sub(old, 1, #version) == version then
    version = old .. '+'
  end
  call('HSET', 'posse:1:controls', 'version', version)
  if call('HLEN', 'posse:1:controls') == 1 then
    call('DEL', 'posse:1:controls')
  end
end
function controls.register(key, path)
  local known = call('HGET', 'posse:1:controls', key)
  if not known or (path and known == NO_PATH) then
    call('HSET', 'posse:1:controls', key, path or NO_PATH)
    controls.revise()
  end
end
function controls.unregister(key)
  local was_registered = call('HDEL', 'posse:1:controls', key) > 0
  if was_registered then
    controls.revise()
  end
  return was_registered
end
function controls.waitlists()
  local names = {}
  for _, field in ipairs(call('HKEYS', 'posse:1:controls')) do
    names[#names + 1] = string.match(field, '^' .. 'posse:2:lanes:' .. '(.*)')
  end
  return names
end
return controls
end
function modules.locks()
local commands = require('commands')
local call = commands.call
local locks = {}
local function read(lock)
  local key = 'posse:1:unique:' .. lock.digest
  local state = call('HMGET', key, 'jid', 'dropped')
  if not state[1] then
    commands.untrack(key)
  end
  return key, state[1] == lock.jid, state[2]
end
function locks.twin(lock)
  local key = 'posse:1:unique:' .. lock.digest
  local owner = call('HGET', key, 'jid')
  if owner and owner ~= lock.jid then
    call('HSET', key, 'dropped', 1)
    return owner
  end
end
function locks.take(lock)
  call('HSET', 'posse:1:unique:' .. lock.digest, 'jid', lock.jid)
  call('PEXPIRE', 'posse:1:unique:' .. lock.digest, lock.ttl)
end
function locks.take_if_free(lock)
  if call('EXISTS', 'posse:1:unique:' .. lock.digest) == 0 then
    locks.take(lock)
  end
end
function locks.renew(lock)
  local key, is_own = read(lock)
  if is_own and call('PTTL', key) < lock.ttl then
    call('PEXPIRE', key, lock.ttl)
  end
end
function locks.release(lock, successor)
  local key, is_own, has_dropped_twin = read(lock)
  if not is_own then
    return
  end
  call('DEL', key)
  successor = has_dropped_twin and successor
  if successor and commands.try('LPUSH', 'queue:' .. successor.queue, ARGV[successor.payload]) then
    commands.try('SADD', 'queues', successor.queue)
    locks.take({ digest = lock.digest, jid = successor.jid, ttl = lock.ttl })
  end
end
return locks
end
function modules.pushes()
local call = require('commands').call
local locks = require('locks')
local pushes = {}
local registered = {}
function pushes.push(job)
  local twin = job.lock and locks.twin(job.lock)
  if twin then
    return twin
  end
  if job.at then
    call('ZADD', 'schedule', job.at, ARGV[job.payload])
  else
    registered[job.queue] = registered[job.queue] or call('SADD', 'queues', job.queue)
    call('LPUSH', 'queue:' .. job.queue, ARGV[job.payload])
  end
  if job.lock then
    locks.take(job.lock)
  end
end
return pushes
end
local scripts = {}
function scripts.cancel(...)
local args = ...
local commands = require('commands')
local cancellations = require('cancellations')
commands.begin_writing()
cancellations.ask(args.jids, args.lasts)
end
function scripts.change_batches(...)
local args = ...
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
local receipt = 'posse:2:batch-call:' .. args.id
if call('EXISTS', receipt) == 1 then
  return { 'twins', {} }
end
for _, new in ipairs(args.new) do
  if depths[new.bid] or call('EXISTS', 'posse:2:batch:' .. new.bid) == 1 then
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
    elseif entry.queue and not commands.try('LLEN', 'queue:' .. entry.queue) then
      return { 'refused', { entry.queue, 'queue' } }
    end
  end
end
call('SET', receipt, 1, 'PX', REPEAT_WINDOW)
for _, new in ipairs(args.new) do
  local key, now = 'posse:2:batch:' .. new.bid, commands.clock()
  call('HSET', key, 'created_at', string.format('%d', now), 'depth', depths[new.bid], unpack(new.fields))
  if new.parent then
    local parent = batches.get(new.parent)
    call('HSET', key, 'parent', new.parent)
    call('HSET', parent.key, 'children', (call('HGET', parent.key, 'children') or 0) + 1)
    batches.enrol(parent, 'batch:' .. new.bid, batches.OTHER)
  end
  batches.touch(batches.get(new.bid))
  for _, expired in ipairs(call('ZRANGEBYSCORE', 'posse:2:batches', '-inf', now, 'LIMIT', 0, 10)) do
    call('ZREM', 'posse:2:batches', expired)
  end
end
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
end
function scripts.mark_batch(...)
local args = ...
local commands = require('commands')
local batches = require('batches')
commands.begin_writing()
local batch = batches.get(args.bid)
if batch and args.mark then
  commands.call('HSETNX', batch.key, args.mark, string.format('%d', commands.clock()))
elseif batch then
  batches.tally(batch, args.ids, args.progress)
  batches.advance()
end
return batch ~= false
end
function scripts.push(...)
local args = ...
local pushes = require('pushes')
local twins = {}
for index, job in ipairs(args.jobs) do
  twins[index] = pushes.push(job) or false
end
return twins
end
function scripts.unlock(...)
local args = ...
local commands = require('commands')
local locks = require('locks')
commands.begin_writing()
locks.release(args.lock, args.successor)
end
local args = cjson.decode(ARGV[1])
local main = scripts[args.script]
local is_done, result = pcall(main, args)
if is_done then
  return result
end
return redis.error_reply(tostring(result))
