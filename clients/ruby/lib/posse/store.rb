# frozen_string_literal: true

# This file is generated from crates/store, by script/update-gem. Do not edit it.

module Posse
module Store
module Keys
  QUEUE = "queue:"
  QUEUES = "queues"
  SCHEDULE = "schedule"
  DEAD = "dead"
  PROCESSES = "processes"
  PROCESSED = "stat:processed"
  FAILED = "stat:failed"
  LIMIT_FETCH = "limit_fetch:"
  HELD = "posse:1:held:"
  LARGE = "posse:3:large:"
  LEASES = "posse:1:leases"
  FENCES = "posse:1:fences"
  REVOKED = "posse:1:revoked"
  PULSE = "posse:1:pulse"
  CONTROLS = "posse:1:controls"
  CLASS_SLOTS = "posse:1:slots:"
  CLASS_STARTS = "posse:1:starts:"
  SLOTS = "posse:2:slots:"
  STARTS = "posse:2:starts:"
  ISOLATED = "posse:2:isolated:"
  CONTENDERS = "posse:2:line:"
  LANE = "posse:2:lane:"
  READY = "posse:2:lanes:"
  RESTING = "posse:2:resting:"
  SIZES = "posse:2:sizes:"
  USAGE = "posse:2:usage:"
  SORTER = "posse:2:sorter:"
  EDITOR = "posse:1:sifting"
  QUEUE_ASIDE = "posse:1:aside:"
  QUEUE_ASIDES = "posse:1:asides"
  LANE_ASIDE = "posse:2:aside:"
  LANE_ASIDES = "posse:2:asides"
  LOCK = "posse:1:unique:"
  CANCELLATION = "posse:2:cancel:"
  CANCELLATIONS = "posse:3:cancellations"
  CANCELLED = "posse:2:cancelled"
  BATCH = "posse:2:batch:"
  MEMBERS = "posse:2:members:"
  BATCHES = "posse:2:batches"
  HOLDS = "posse:3:holds"
  BATCH_CALL = "posse:2:batch-call:"
  REPORTS = "posse:3:reports:"
  REPORTED = "posse:3:reported"
  READER = "posse:3:reader:"
  HAS_HOOKS = "posse:3:hooks"
  APP = "posse:2:app"
  DAEMONS = "posse:3:daemons"
  TICKS = "posse:1:ticks"
  HISTORY = "posse:2:history:"
  BACKTRACE = "posse:2:backtrace:"
end

LUA = <<'LUA'
--!df flags=allow-undeclared-keys
local modules, package = {}, { loaded = {} }
local function require(name)
  package.loaded[name] = package.loaded[name] or modules[name]()
  return package.loaded[name]
end
function modules.asides()
local call = require('commands').call
local asides = {}
local by_list = {}
if call('EXISTS', 'posse:1:asides', 'posse:2:asides') > 0 then
  for _, name in ipairs(call('SMEMBERS', 'posse:1:asides')) do
    by_list['queue:' .. name] = 'posse:1:aside:' .. name
  end
  for _, list in ipairs(call('SMEMBERS', 'posse:2:asides')) do
    by_list[list] = 'posse:2:aside:' .. list
  end
end
function asides.of(list)
  return by_list[list]
end
function asides.front(list)
  local aside = by_list[list]
  return aside and call('EXISTS', aside) == 1 and aside or list
end
function asides.length(list)
  local aside = by_list[list]
  return call('LLEN', list) + (aside and call('LLEN', aside) or 0)
end
return asides
end
function modules.backlog()
local commands = require('commands')
local asides = require('asides')
local lanes = require('lanes')
local call = commands.call
local backlog = {}
local MOST_LANES = 200
local FIRST_IN_MILLISECONDS = 1e11
local function enqueued_at(payload)
  local is_read, job = pcall(cjson.decode, payload)
  if not is_read or type(job) ~= 'table' then
    return nil
  end
  local time = tonumber(job.enqueued_at) or tonumber(job.created_at)
  return time and (time >= FIRST_IN_MILLISECONDS and time / 1000 or time)
end
function backlog.next_in(list, effort)
  local payload = call('LINDEX', asides.front(list), -1)
  effort.jobs = effort.jobs + 1
  effort.bytes = effort.bytes + #(payload or '')
  return payload, payload and enqueued_at(payload)
end
local function sampled_keys(waitlist, count)
  if count == 0 then
    return {}, true
  elseif count <= MOST_LANES then
    return call('ZRANGE', waitlist.sizes, 0, -1, 'REV'), true
  end
  local last, sampled = MOST_LANES / 4 - 1, {}
  for _, found in ipairs({
    call('ZRANGE', waitlist.sizes, 0, last, 'REV'),
    call('ZRANGE', waitlist.ready, 0, last),
    call('ZRANGE', waitlist.ready, 0, last, 'REV'),
    call('ZRANGE', waitlist.resting, 0, last),
  }) do
    for _, key in ipairs(found) do
      sampled[#sampled + 1] = key
    end
  end
  return sampled, false
end
function backlog.each_front(waitlist, effort, budget, visit)
  local sampled, are_all = sampled_keys(waitlist, call('ZCARD', waitlist.sizes))
  local is_visited = {}
  for index, lane in ipairs(lanes.get_all(waitlist, sampled)) do
    if index > 1 and effort.bytes > budget then
      return false
    elseif not is_visited[lane] then
      is_visited[lane] = true
      visit(lane, backlog.next_in(lanes.list_of(lane), effort))
    end
  end
  return are_all
end
function backlog.earlier(first, second)
  return first and second and math.min(first, second) or first or second
end
function backlog.written(time)
  return time and string.format('%.6f', time) or false
end
return backlog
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
function modules.dead()
local commands = require('commands')
local dead = {}
function dead.bury(limits, payload)
  commands.call('ZADD', 'dead', limits.now, payload)
  commands.try('ZREMRANGEBYSCORE', 'dead', '-inf', limits.oldest)
  commands.try('ZREMRANGEBYRANK', 'dead', 0, limits.last_rank)
end
return dead
end
function modules.holds()
local commands = require('commands')
local batches = require('batches')
local call = commands.call
local holds = {}
local LEASE = 30000
local MOST_SWEPT = 100
local function entry_of(hold)
  return hold.bid .. ' ' .. hold.id .. ' ' .. (hold.by or '')
end
local function hold_in(entry)
  local bid, id, by = string.match(entry, '^(%S+) (%S+) (.*)$')
  return { bid = bid, id = id, by = by }
end
local function lease_end()
  return string.format('%d', commands.clock() + LEASE)
end
function holds.is_known(batch, hold)
  return call('HEXISTS', batch.members, hold.id) == 1
end
function holds.take(hold)
  local batch = batches.get(hold.bid)
  if not batches.enrol(batch, hold.id, batches.OTHER) then
    batches.tally(batch, { hold.id }, 'fresh')
  end
  call('ZADD', 'posse:3:holds', lease_end(), entry_of(hold))
end
function holds.renew(hold)
  call('ZADD', 'posse:3:holds', 'XX', lease_end(), entry_of(hold))
end
function holds.release(hold, progress)
  batches.tally_all({ { bid = hold.bid, ids = { hold.id }, progress = progress } })
  call('ZREM', 'posse:3:holds', entry_of(hold))
end
function holds.cancel_those_of(tallies)
  local entries = call('ZRANGE', 'posse:3:holds', 0, -1)
  local jids = {}
  for _, tally in ipairs(entries[1] and tallies or {}) do
    for _, jid in ipairs(tally.ids) do
      jids[jid] = true
    end
  end
  for _, entry in ipairs(entries) do
    local hold = hold_in(entry)
    if hold.by ~= '' and jids[hold.by] then
      holds.release(hold, 'cancelled')
    end
  end
end
function holds.cancel_lapsed()
  for _, entry in ipairs(call('ZRANGEBYSCORE', 'posse:3:holds', '-inf', commands.clock(), 'LIMIT', 0, MOST_SWEPT)) do
    holds.release(hold_in(entry), 'cancelled')
  end
end
function holds.renew_all()
  for _, entry in ipairs(call('ZRANGE', 'posse:3:holds', 0, -1)) do
    holds.renew(hold_in(entry))
  end
end
return holds
end
function modules.lanes()
local commands = require('commands')
local call = commands.call
local lanes = {}
local DEPOSIT = 2000
local TICKS_IN_MS = 1000
local TURN, SLOT, TIME, VERDICT, OLD_VERDICT = 't', 's', 'w', 'v', 'o'
local VERDICT_WAIT, LONGEST_REST = 5000, 60000
lanes.UNSORTED = 'ffffffffffffffff'
local by_name, in_order = {}, {}
function lanes.waitlist(name)
  if not by_name[name] then
    local totals = call('HGET', 'posse:2:usage:' .. name, 'all') or '0 0 0 1'
    local clock, size, rested, heaviest = string.match(totals, '(%S+) (%S+) (%S+) (%S+)')
    by_name[name] = {
      name = name, by_key = {}, changed = {},
      ready = 'posse:2:lanes:' .. name, resting = 'posse:2:resting:' .. name,
      sizes = 'posse:2:sizes:' .. name, usage = 'posse:2:usage:' .. name,
      clock = tonumber(clock), size = tonumber(size), rested = tonumber(rested), heaviest = tonumber(heaviest),
    }
    in_order[#in_order + 1] = by_name[name]
  end
  return by_name[name]
end
local function set_for(lane)
  return lane.size > 0 and (lane.waits == TURN and lane.waitlist.ready or lane.waitlist.resting)
end
local function decode(waitlist, key, state)
  local lane = {
    waitlist = waitlist, key = key, used = 0, held = 0, size = 0, weight = 1, waits = TURN, wakes_at = 0,
    saved_size = 0, saved_set = false, is_saved = false, is_changed = false,
  }
  if state then
    local used, held, size, rest = string.match(state, '(%d+) (%d+) (%d+)(.*)')
    lane.used = used / TICKS_IN_MS
    lane.held = held + 0
    lane.size = size + 0
    if rest ~= '' then
      local weight, waits, wakes_at = string.match(rest, '(%S+) (%S+) (%S+)')
      lane.weight = weight + 0
      lane.waits = waits
      lane.wakes_at = wakes_at + 0
    end
    lane.saved_size = lane.size
    lane.saved_set = set_for(lane)
    lane.is_saved = true
  end
  waitlist.by_key[key] = lane
  return lane
end
local function encode(lane)
  local state = string.format('%d %d %d', lane.used * TICKS_IN_MS + 0.5, lane.held, lane.size)
  if lane.weight == 1 and lane.waits == TURN then
    return state
  end
  return string.format('%s %g %s %d', state, lane.weight, lane.waits, lane.wakes_at)
end
function lanes.get(waitlist, key)
  return waitlist.by_key[key] or decode(waitlist, key, call('HGET', waitlist.usage, key))
end
function lanes.get_all(waitlist, wanted)
  local unread, is_listed = {}, {}
  for _, key in ipairs(wanted) do
    if not (waitlist.by_key[key] or is_listed[key]) then
      unread[#unread + 1] = key
      is_listed[key] = true
    end
  end
  for index, state in ipairs(commands.gather('HMGET', waitlist.usage, unread)) do
    decode(waitlist, unread[index], state)
  end
  local found = {}
  for index, key in ipairs(wanted) do
    found[index] = waitlist.by_key[key]
  end
  return found
end
function lanes.named_in(text)
  local key, name = string.match(text, '^%d*%+?:?' .. 'posse:2:lane:' .. '(%x+):(.*)')
  return key and lanes.get(lanes.waitlist(name), key)
end
function lanes.list_of(lane)
  return 'posse:2:lane:' .. lane.key .. ':' .. lane.waitlist.name
end
function lanes.is_ready(lane)
  return lane.size > 0 and lane.waits == TURN
end
function lanes.score(lane)
  return lane.used + lane.held * DEPOSIT / lane.weight
end
function lanes.turn_length(lane, rival)
  local lead = rival and math.max(lanes.score(rival) - lanes.score(lane), 0) or math.huge
  return math.floor(lead * lane.weight / DEPOSIT) + 1
end
local function change(lane)
  if not lane.is_changed then
    local changed = lane.waitlist.changed
    changed[#changed + 1] = lane
    lane.is_changed = true
  end
end
function lanes.found_in(lane, set)
  change(lane)
  lane.saved_set = set
end
local function join(lane)
  local waitlist = lane.waitlist
  if not waitlist.joined then
    local least
    for _, other in ipairs(lanes.get_all(waitlist, call('ZRANGE', waitlist.ready, 0, 3))) do
      least = math.min(least or math.huge, other.used)
    end
    waitlist.clock = math.max(waitlist.clock, least or 0)
    waitlist.joined = 0
  end
  waitlist.joined = waitlist.joined + 1
  lane.used = math.max(lane.used, waitlist.clock + waitlist.joined / TICKS_IN_MS)
end
function lanes.resize(lane, size)
  change(lane)
  if lane.size == 0 and size > 0 then
    join(lane)
  end
  lane.size = math.max(size, 0)
end
function lanes.wake(lane)
  change(lane)
  lane.waits = TURN
  lane.wakes_at = 0
  join(lane)
end
function lanes.wake_if_timed(lane)
  if lane.waits == TIME then
    lanes.wake(lane)
  end
end
function lanes.rest(lane, wait)
  local now = commands.clock()
  change(lane)
  lane.waits = wait and TIME or SLOT
  lane.wakes_at = wait and now + math.min(wait, LONGEST_REST) or now - now % 500 + 500
end
function lanes.await_verdict(lane)
  change(lane)
  lane.waits = VERDICT
  lane.wakes_at = commands.clock() + VERDICT_WAIT
end
function lanes.follow_verdict(lane, verdict)
  lane.has_verdict = true
  if verdict.is_refused and (verdict.wait or lane.waits ~= OLD_VERDICT) then
    lanes.rest(lane, verdict.wait)
  else
    lanes.wake(lane)
  end
end
function lanes.charge(lane, time, weight)
  local waitlist = lane.waitlist
  change(lane)
  lane.weight = weight
  waitlist.heaviest = math.max(waitlist.heaviest, weight)
  if lane.is_saved and time > 0 then
    waitlist.count = waitlist.count or math.max(call('HLEN', waitlist.usage) - 1, 1)
    lane.used = lane.used + time / weight
    local least = waitlist.size == waitlist.rested and lane.used or 0
    waitlist.clock = math.max(waitlist.clock + time / waitlist.count / waitlist.heaviest, least)
  end
end
function lanes.hold(lane, count)
  change(lane)
  lane.held = lane.held + count
end
function lanes.let_go(lane, is_returning)
  local awaits_verdict = lane.waits == VERDICT or lane.waits == OLD_VERDICT
  change(lane)
  lane.held = math.max(lane.held - 1, 0)
  if is_returning and lane.has_verdict then
    return
  elseif lane.waits == SLOT or (awaits_verdict and is_returning) then
    lanes.wake(lane)
  elseif awaits_verdict then
    lane.waits = OLD_VERDICT
  end
end
local function append(list, first, second)
  local length = #list
  list[length + 1] = first
  list[length + 2] = second
end
local function note_changes(lane, added, removed)
  local waitlist, key, size = lane.waitlist, lane.key, lane.size
  local set = set_for(lane)
  if lane.saved_set and lane.saved_set ~= set then
    append(removed[lane.saved_set], key)
  end
  if set then
    local score = set == waitlist.ready and lanes.score(lane) * TICKS_IN_MS + 0.5 or lane.wakes_at
    append(added[set], string.format('%d', score), key)
    waitlist.has_unseen_work = waitlist.has_unseen_work or (set == waitlist.resting and not lane.saved_set)
  end
  if size ~= lane.saved_size and size > 0 then
    append(added[waitlist.sizes], string.format('%d', size), key)
  elseif size ~= lane.saved_size then
    append(removed[waitlist.sizes], key)
  end
  local is_kept = size > 0 or lane.held > 0
  if is_kept then
    append(added[waitlist.usage], key, encode(lane))
  elseif lane.is_saved then
    append(removed[waitlist.usage], key)
  end
  waitlist.size = waitlist.size + size - lane.saved_size
  waitlist.rested = waitlist.rested + (set == waitlist.resting and size or 0)
    - (lane.saved_set == waitlist.resting and lane.saved_size or 0)
  lane.saved_size = size
  lane.saved_set = set
  lane.is_saved = is_kept
  lane.is_changed = false
end
local function save_waitlist(waitlist)
  local sets = { waitlist.ready, waitlist.resting, waitlist.sizes }
  local added, removed = {}, {}
  for _, key in ipairs({ waitlist.usage, unpack(sets) }) do
    added[key] = {}
    removed[key] = {}
  end
  for _, lane in ipairs(waitlist.changed) do
    note_changes(lane, added, removed)
  end
  waitlist.changed = {}
  for _, set in ipairs(sets) do
    commands.call_with('ZREM', set, removed[set])
    commands.call_with('ZADD', set, added[set])
  end
  if waitlist.has_unseen_work then
    call('ZADD', waitlist.ready, 0, 'all')
    call('ZREM', waitlist.ready, 'all')
    waitlist.has_unseen_work = false
  end
  local totals = string.format('%.4f %d %d %g', waitlist.clock, waitlist.size, waitlist.rested, waitlist.heaviest)
  append(added[waitlist.usage], 'all', totals)
  commands.call_with('HSET', waitlist.usage, added[waitlist.usage])
  commands.call_with('HDEL', waitlist.usage, removed[waitlist.usage])
  if waitlist.size <= 0 and call('HLEN', waitlist.usage) == 1 then
    call('DEL', waitlist.usage)
  end
end
function lanes.save()
  for _, waitlist in ipairs(in_order) do
    if waitlist.changed[1] then
      save_waitlist(waitlist)
    end
  end
end
return lanes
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
function modules.memory()
local commands = require('commands')
local memory = {}
local share
function memory.share()
  if not share then
    local info = commands.try('INFO', 'memory') or ''
    local function figure(name)
      return tonumber(string.match(info, '\n' .. name .. ':(%d+)')) or 0
    end
    local limit = figure('maxmemory')
    share = limit > 0 and (figure('used_memory') - figure('mem_not_counted_for_evict')) / limit or 0
  end
  return share
end
return memory
end
function modules.moves()
local commands = require('commands')
local batches = require('batches')
local lanes = require('lanes')
local locks = require('locks')
local places = require('places')
local call = commands.call
local moves = {}
local MOVED, GONE = 0, 1
local SHORT_WAITLIST = 100
local LONGEST_RUN = 1000
local LARGE_MEMBER = 16384
local function refusal(cause, is_for_queue)
  cause = tostring(cause)
  return { is_for_queue and string.find(cause, '^WRONGTYPE') and 'broken_queue' or 'blocked', cause }
end
local function tally(member, progress)
  if member then
    batches.tally_all({ { bid = member.bid, ids = { member.jid }, progress = progress or member.progress } })
  end
end
local function move_one(context, move)
  local from, to = move.from, move.to
  if not places.has(context, from) then
    return GONE
  end
  local function read()
    return move.payload and ARGV[move.payload] or places.read(context, from)
  end
  local twin = move.take_lock and locks.twin(move.take_lock)
  if twin then
    if from.kind ~= 'new' and to.kind == 'queue' then
      require('reports').add({ queue = to.name, outcome = 'deduplicated' }, read)
    end
    places.remove(context, from, to)
    tally(move.tally, 'removed')
    return { 'twin', twin }
  end
  local payload = to.kind ~= 'nowhere' and read()
  local is_added, cause = pcall(places.add, context, to, payload)
  if not is_added then
    return refusal(cause, to.kind == 'queue')
  end
  if move.report then
    require('reports').add(move.report, read)
  end
  local has_only_new_score = from.kind == 'member' and from.key == to.key and payload == ARGV[from.payload]
  if not has_only_new_score then
    places.remove(context, from, to)
  end
  if move.take_lock then
    locks.take(move.take_lock)
  elseif move.release_lock then
    locks.release(move.release_lock)
  end
  tally(move.tally)
  return MOVED
end
local steps = {}
function steps.one(context, step, results)
  results[#results + 1] = move_one(context, step)
end
local function affordable_lane(step, lane, field)
  local is_too_dear = lane.size == 0 and lane.waitlist.size > SHORT_WAITLIST
    and require('memory').share() > step.full_from and not lanes.named_in(field)
  return is_too_dear and lanes.get(lane.waitlist, lanes.UNSORTED) or lane
end
function steps.sort(context, step, results)
  local payloads = commands.gather('HMGET', context.held, step.fields)
  local wanted = lanes.get_all(lanes.waitlist(step.name), step.lanes)
  local moved, first = {}, 1
  while first <= #payloads do
    local last, result = first, GONE
    if payloads[first] then
      while wanted[last + 1] == wanted[first] and payloads[last + 1] and last + 1 - first < LONGEST_RUN do
        last = last + 1
      end
      local lane = affordable_lane(step, wanted[first], step.fields[first])
      local is_added, cause = pcall(places.extend_lane, context, lane, { unpack(payloads, first, last) })
      result = is_added and MOVED or refusal(cause)
    end
    for index = first, last do
      results[#results + 1] = result
      if result == MOVED then
        moved[#moved + 1] = step.fields[index]
        local former = lanes.named_in(step.fields[index])
        if former then
          lanes.let_go(former, former == wanted[index])
        end
      end
    end
    first = last + 1
  end
  commands.call_with('HDEL', context.held, moved)
end
local function push_due(step, results, is_there)
  local groups, moved, first = {}, {}, #results
  for index, origin in ipairs(step.origins) do
    results[first + index] = GONE
    if is_there(origin) then
      local group = groups[step.queues[index]] or { payloads = {}, indices = {} }
      local size = #group.indices + 1
      group.payloads[size] = ARGV[step.payloads[index]]
      group.indices[size] = index
      groups[step.queues[index]] = group
    end
  end
  for queue, name in ipairs(step.names) do
    local group = groups[queue]
    if group then
      commands.try('SADD', 'queues', name)
      local _, cause = commands.try('LPUSH', 'queue:' .. name, unpack(group.payloads))
      for _, index in ipairs(group.indices) do
        results[first + index] = cause and refusal(cause, true) or MOVED
        moved[#moved + 1] = not cause and step.origins[index] or nil
      end
    end
  end
  return moved
end
local function enqueue_held(context, step, results)
  local function is_held(field)
    return call('HEXISTS', context.held, field) == 1
  end
  commands.call_with('HDEL', context.held, push_due(step, results, is_held))
end
local function are_earliest(set, members)
  local earliest = #members[1] < LARGE_MEMBER and call('ZRANGE', set, 0, #members - 1)
  for index, member in ipairs(members) do
    if earliest and earliest[index] ~= member or not earliest and call('ZRANK', set, member) ~= index - 1 then
      return false
    end
  end
  return true
end
local function enqueue_members(step, results)
  local members = step.origins
  for index, position in ipairs(members) do
    members[index] = ARGV[position]
  end
  local are_first = are_earliest(step.set, members)
  local moved = push_due(step, results, function(member)
    return are_first or call('ZRANK', step.set, member)
  end)
  if are_first and #moved == #members then
    call('ZREMRANGEBYRANK', step.set, 0, #moved - 1)
  else
    commands.call_with('ZREM', step.set, moved)
  end
end
function steps.enqueue(context, step, results)
  if step.set then
    enqueue_members(step, results)
  else
    enqueue_held(context, step, results)
  end
end
function moves.make(context, all)
  local results = {}
  local is_done, cause = pcall(function()
    for _, step in ipairs(all) do
      steps[step.step](context, step, results)
    end
  end)
  lanes.save()
  batches.advance()
  if not is_done then
    error(cause, 0)
  end
  return results
end
return moves
end
function modules.places()
local commands = require('commands')
local asides = require('asides')
local controls = require('controls')
local dead = require('dead')
local lanes = require('lanes')
local call = commands.call
local places = {}
local MOST_NOTICES, LARGEST_NOTICE, NOTICE_LIFETIME = 1000, 65536, 3600000
local MOST_PASSED = 1000
local registered = {}
local function register(context, waitlist)
  if not registered[waitlist] then
    controls.register(waitlist.ready, context.key_paths and context.key_paths[waitlist.name])
    registered[waitlist] = true
  end
end
function places.extend_lane(context, lane, payloads)
  register(context, lane.waitlist)
  call('LPUSH', lanes.list_of(lane), unpack(payloads))
  lanes.resize(lane, lane.size + #payloads)
end
local function has_crashed(payload)
  return string.find(payload, '"posse_crash"', 1, true)
end
local function put_behind_crashed(list)
  local front = { call('RPOP', list) }
  while #front < MOST_PASSED and has_crashed(call('LINDEX', list, -1) or '') do
    table.insert(front, 2, call('RPOP', list))
  end
  call('RPUSH', list, unpack(front))
end
local adders = {}
function adders.queue(_, to, payload)
  local list = 'queue:' .. to.name
  call(to.is_first and 'RPUSH' or 'LPUSH', to.is_first and asides.front(list) or list, payload)
  registered[list] = registered[list] or commands.try('SADD', 'queues', to.name)
end
function adders.lane(context, to, payload)
  local lane = lanes.get(lanes.waitlist(to.name), to.lane)
  if not to.is_first then
    return places.extend_lane(context, lane, { payload })
  end
  local list = asides.front(lanes.list_of(lane))
  register(context, lane.waitlist)
  call('RPUSH', list, payload)
  lanes.resize(lane, lane.size + 1)
  if lane.has_verdict and not has_crashed(payload) then
    put_behind_crashed(list)
  end
end
function adders.aside(_, to, payload)
  registered[to.key] = registered[to.key] or call('SADD', to.registry, to.name)
  call('LPUSH', to.key, payload)
end
function adders.set(_, to, payload)
  call('ZADD', to.key, to.score, payload)
end
function adders.dead(context, _, payload)
  dead.bury(context.dead, payload)
end
function adders.cancelled(_, _, payload)
  if #payload <= LARGEST_NOTICE then
    call('LPUSH', 'posse:2:cancelled', payload)
    call('LTRIM', 'posse:2:cancelled', 0, MOST_NOTICES - 1)
    call('PEXPIRE', 'posse:2:cancelled', NOTICE_LIFETIME)
  end
end
function adders.nowhere() end
function places.add(context, to, payload)
  adders[to.kind](context, to, payload)
end
function places.has(context, from)
  if from.kind == 'held' then
    return call('HEXISTS', from.key or context.held, from.field) == 1
  elseif from.kind == 'member' then
    return call('ZSCORE', from.key, ARGV[from.payload])
  elseif from.kind == 'front' then
    return call('LINDEX', from.key, -1) == ARGV[from.payload]
  elseif from.kind == 'tick' then
    return tonumber(call('HGET', 'posse:1:ticks', from.name) or 0) < tonumber(from.tick)
  end
  return from.kind == 'new'
end
function places.read(context, from)
  if from.large then
    return call('LINDEX', from.large, 0)
  elseif from.kind == 'held' then
    return call('HGET', from.key or context.held, from.field)
  end
  return ARGV[from.payload]
end
function places.remove(context, from, to)
  if from.kind == 'held' then
    call('HDEL', from.key or context.held, from.field)
    if from.large then
      call('DEL', from.large)
    end
    local lane = lanes.named_in(from.field)
    if lane then
      lanes.let_go(lane, to.lane == lane.key and to.name == lane.waitlist.name)
    end
  elseif from.kind == 'member' then
    call('ZREM', from.key, ARGV[from.payload])
  elseif from.kind == 'front' then
    call('RPOP', from.key)
    local lane = to.kind ~= 'aside' and lanes.named_in(from.key)
    if lane then
      lanes.resize(lane, lane.size - 1)
    end
  elseif from.kind == 'tick' then
    call('HSET', 'posse:1:ticks', from.name, from.tick)
  end
end
return places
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
function modules.reports()
local commands = require('commands')
local try = commands.try
local reports = {}
local LIFETIME = 86400000
local has_hooks
function reports.add(report, read)
  has_hooks = has_hooks or not report.is_wanted and try('EXISTS', 'posse:3:hooks')
  local list = 'posse:3:reports:' .. report.queue
  if (report.is_wanted or has_hooks == 1) and try('LPUSH', list, report.outcome .. ' ' .. read()) then
    try('PEXPIRE', list, LIFETIME)
    try('SADD', 'posse:3:reported', report.queue)
    try('PEXPIRE', 'posse:3:reported', LIFETIME)
  end
end
return reports
end
function modules.slots()
local commands = require('commands')
local call = commands.call
local slots = {}
local LIFETIME = 7 * 86400
slots.changed_queues = {}
function slots.of_queue(name)
  return 'posse:2:slots:' .. 'all:queue:' .. name
end
function slots.count(key, held)
  local entries = call('HGETALL', key)
  local used, own = 0, 0
  for index = 1, #entries, 2 do
    local slot = entries[index]
    local split = tonumber(entries[index + 1])
    local holder = string.sub(slot, 1, split)
    if call('HEXISTS', holder, string.sub(slot, split + 1)) == 1 then
      used = used + 1
      own = own + (holder == held and 1 or 0)
    else
      call('HDEL', key, slot)
    end
  end
  if used > 0 and call('PTTL', key) < LIFETIME * 500 then
    call('EXPIRE', key, LIFETIME)
  end
  return used, own
end
function slots.add(key, held, field)
  call('HSET', key, held .. field, #held)
  call('EXPIRE', key, LIFETIME)
end
function slots.free(key, held, field)
  commands.try('HDEL', key, held .. field)
  local queue = string.match(key, '^' .. slots.of_queue('(.*)'))
  if queue then
    slots.changed_queues[queue] = slots.changed_queues[queue] or false
  end
end
return slots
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
local holds = require('holds')
local pushes = require('pushes')
local call, try = commands.call, commands.try
local MOST_DEPTH, REPEAT_WINDOW = 32, 60000
local BEGUN = 'begun'
local depths = {}
local function is_member(batch)
  return args.by and call('HEXISTS', batch.members, args.by) == 1
end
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
local function is_broken(key, command, ...)
  local is_checked = checked[key]
  checked[key] = true
  return not is_checked and not try(command, key, ...)
end
local function refusal_of_job(job)
  local cause = refusal_of_batch(job.bid)
  if cause then
    return { job.bid, cause }
  elseif job.queue and is_broken('queue:' .. job.queue, 'LLEN') then
    return { job.queue, 'queue' }
  elseif job.queue and is_broken('queues', 'SRANDMEMBER', 1) then
    return { 'queues', 'key' }
  elseif job.at and is_broken('schedule', 'ZCARD') then
    return { 'schedule', 'key' }
  elseif job.lock and is_broken('posse:1:unique:' .. job.lock.digest, 'HLEN') then
    return { 'posse:1:unique:' .. job.lock.digest, 'key' }
  end
end
local function refusal()
  for _, new in ipairs(args.new) do
    if depths[new.bid] or call('EXISTS', 'posse:2:batch:' .. new.bid) == 1 then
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
  for _, key in ipairs({ 'posse:2:batches', 'posse:3:holds' }) do
    if is_broken(key, 'ZCARD') then
      return { key, 'key' }
    end
  end
end
local function make(new)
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
local receipt = 'posse:2:batch-call:' .. args.id
local earlier = call('GET', receipt)
if earlier then
  return earlier == BEGUN and { 'refused', { args.holds[1].bid, 'torn' } } or { 'twins', {} }
end
local refused = refusal()
if refused then
  return { 'refused', refused }
end
call('SET', receipt, BEGUN, 'PX', REPEAT_WINDOW)
for _, new in ipairs(args.new) do
  make(new)
end
local needed = {}
for _, hold in ipairs(args.holds) do
  if not is_member(batches.get(hold.bid)) then
    holds.take(hold)
    needed[#needed + 1] = hold
  end
end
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
end
function scripts.clear_waitlist(...)
local args = ...
local commands = require('commands')
local asides = require('asides')
local lanes = require('lanes')
local MOST_LANES = 200
commands.begin_writing()
local waitlist = lanes.waitlist(args.name)
local emptied = lanes.get_all(waitlist, commands.call('ZRANGE', waitlist.sizes, 0, MOST_LANES - 1))
for _, lane in ipairs(emptied) do
  local list = lanes.list_of(lane)
  commands.call('UNLINK', list, asides.of(list) or list)
  lanes.resize(lane, 0)
end
lanes.save()
return #emptied
end
function scripts.count_waitlists(...)
local args = ...
local lanes = require('lanes')
local sizes = {}
for index, name in ipairs(args.names) do
  sizes[index] = lanes.waitlist(name).size
end
return sizes
end
function scripts.delete_held_back(...)
local args = ...
local commands = require('commands')
local asides = require('asides')
local lanes = require('lanes')
local function remove_from(list)
  return list and commands.call('LREM', list, 1, ARGV[args.payload]) == 1
end
commands.begin_writing()
for _, list in ipairs(args.lists) do
  if remove_from(list) or remove_from(asides.of(list)) then
    lanes.resize(lanes.named_in(list), asides.length(list))
    lanes.save()
    return true
  end
end
return false
end
function scripts.forget(...)
local args = ...
local commands = require('commands')
local slots = require('slots')
local call = commands.call
local identity = args.identity
if call('EXISTS', args.held) == 1 then
  return false
end
call('ZREM', 'posse:1:leases', identity)
call('HDEL', 'posse:1:fences', identity)
slots.count(args.host_slot)
commands.try('SREM', 'processes', identity)
call('DEL', identity, identity .. ':work', identity .. ':workers', identity .. '-signals')
if call('EXISTS', 'posse:1:leases') == 0 then
  call('DEL', 'posse:1:pulse')
end
return true
end
function scripts.give_up(...)
local args = ...
local commands = require('commands')
local batches = require('batches')
local locks = require('locks')
commands.begin_writing()
for _, lock in ipairs(args.locks) do
  locks.release(lock)
end
batches.tally_all(args.tallies)
batches.advance()
end
function scripts.mark_batch(...)
local args = ...
local commands = require('commands')
local batches = require('batches')
local holds = require('holds')
commands.begin_writing()
local batch = batches.get(args.bid)
if batch and args.mark then
  commands.call('HSETNX', batch.key, args.mark, string.format('%d', commands.clock()))
elseif batch then
  holds.cancel_those_of({ args })
  holds.cancel_lapsed()
  batches.tally(batch, args.ids, args.progress)
  batches.advance()
end
return batch ~= false
end
function scripts.move(...)
local args = ...
local commands = require('commands')
local moves = require('moves')
if args.editor and commands.call('GET', 'posse:1:sifting') ~= args.editor then
  return false
end
if not args.adds_jobs then
  commands.begin_writing()
end
return moves.make({ dead = args.dead }, args.moves)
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
function scripts.read_reports(...)
local args = ...
local commands = require('commands')
local call = commands.call
local MOST_AT_ONCE, TURN = 20, 15000
local list = 'posse:3:reports:' .. args.queue
local turn = 'posse:3:reader:' .. list
commands.begin_writing()
local reader = call('GET', turn)
if reader and reader ~= args.reader then
  return {}
end
if reader and args.done > 0 then
  call('LTRIM', list, 0, -args.done - 1)
end
if args.is_last then
  call('DEL', turn)
  return {}
end
local found = call('LRANGE', list, reader and -MOST_AT_ONCE or -1, -1)
if found[1] then
  call('SET', turn, args.reader, 'PX', TURN)
else
  call('DEL', turn)
  call('SREM', 'posse:3:reported', args.queue)
end
return found
end
function scripts.release(...)
local args = ...
local commands = require('commands')
local asides = require('asides')
local controls = require('controls')
local lanes = require('lanes')
local call = commands.call
local MOST_JOBS, MOST_LANES = 1000, 200
commands.begin_writing()
local waitlist = lanes.waitlist(args.name)
local function choose_lanes()
  local last, chosen = MOST_LANES - 1, {}
  for _ in pairs(args.kept) do
    last = last + 1
  end
  local set = args.keeps_resting and waitlist.ready or waitlist.sizes
  for _, lane in ipairs(lanes.get_all(waitlist, call('ZRANGE', set, 0, last, 'REV'))) do
    if #chosen < MOST_LANES and not args.kept[lane.key] then
      chosen[#chosen + 1] = lane
    end
  end
  table.sort(chosen, function(first, second)
    return first.size > second.size or (first.size == second.size and first.key > second.key)
  end)
  return chosen
end
local function level_for(chosen)
  local level, total = 0, 0
  for count, lane in ipairs(chosen) do
    total = total + lane.size
    level = math.max(level, math.ceil((total - MOST_JOBS) / count))
  end
  return level
end
local jobs_read, bytes_read = 0, 0
local function read_back(list, count)
  local payloads = {}
  while #payloads < count and bytes_read < args.budget do
    local affordable = math.max(math.ceil((args.budget - bytes_read) * jobs_read / math.max(bytes_read, 1)), 1)
    local found = call('LRANGE', list, #payloads, math.min(#payloads + affordable, count) - 1)
    for _, payload in ipairs(found) do
      payloads[#payloads + 1] = payload
      bytes_read = bytes_read + #payload
    end
    jobs_read = jobs_read + #found
    if not found[1] then
      break
    end
  end
  return payloads
end
local chosen, cuts = choose_lanes(), {}
local level = level_for(chosen)
for index, lane in ipairs(chosen) do
  local list = lanes.list_of(lane)
  list = asides.of(list) and call('EXISTS', list) == 0 and asides.of(list) or list
  cuts[index] = { lane = lane, list = list, payloads = read_back(list, lane.size - level) }
end
local merged = {}
for position = chosen[1] and chosen[1].size or 0, level + 1, -1 do
  for _, cut in ipairs(cuts) do
    if cut.lane.size < position then
      break
    end
    merged[#merged + 1] = cut.payloads[cut.lane.size - position + 1]
  end
end
commands.call_with('RPUSH', asides.front('queue:' .. args.queue), merged)
for _, cut in ipairs(cuts) do
  call('LTRIM', cut.list, #cut.payloads, -1)
  lanes.resize(cut.lane, asides.length(lanes.list_of(cut.lane)))
end
lanes.save()
if merged[1] then
  call('SADD', 'queues', args.queue)
elseif waitlist.size <= 0 then
  controls.unregister(waitlist.ready)
end
return #merged
end
function scripts.restore(...)
local args = ...
local commands = require('commands')
local asides = require('asides')
local controls = require('controls')
local lanes = require('lanes')
local call = commands.call
local MOST_LISTS = 100
local moves_left = 500
local function restore(registry, name, list)
  local aside = asides.of(list)
  if call('EXISTS', aside) == 1 and call('RENAMENX', aside, list) == 0 then
    while moves_left > 0 and call('LMOVE', aside, list, 'LEFT', 'RIGHT') do
      moves_left = moves_left - 1
    end
  end
  if call('EXISTS', aside) == 0 then
    call('SREM', registry, name)
  end
end
commands.begin_writing()
if (call('GET', 'posse:1:sifting') or args.token) ~= args.token then
  return false
end
local queues = call('SRANDMEMBER', 'posse:1:asides', MOST_LISTS)
for _, name in ipairs(queues) do
  restore('posse:1:asides', name, 'queue:' .. name)
end
local lists = call('SRANDMEMBER', 'posse:2:asides', MOST_LISTS)
for _, list in ipairs(lists) do
  local lane = lanes.named_in(list)
  controls.register(lane and lane.waitlist.ready or list)
  restore('posse:2:asides', list, list)
  if lane then
    lanes.resize(lane, asides.length(list))
    lanes.save()
  end
end
return #queues + #lists > 0
end
function scripts.revoke(...)
local args = ...
local commands = require('commands')
local call = commands.call
local REMEMBERED = 7 * 86400 * 1000
local identity = args.identity
local now = commands.clock()
commands.begin_writing()
if args.is_certain then
  call('ZREM', 'posse:1:revoked', identity)
  call('ZADD', 'posse:1:leases', 'XX', now, identity)
else
  local lease_end = call('ZSCORE', 'posse:1:leases', identity)
  if not lease_end or tonumber(lease_end) > now then
    return false
  end
  call('ZADD', 'posse:1:revoked', now, identity)
  call('ZREMRANGEBYSCORE', 'posse:1:revoked', '-inf', now - REMEMBERED)
  call('PEXPIRE', 'posse:1:revoked', REMEMBERED)
end
call('HDEL', 'posse:1:fences', identity)
return call('HKEYS', args.held)
end
function scripts.survey_waitlists(...)
local args = ...
local call = require('commands').call
local backlog = require('backlog')
local lanes = require('lanes')
local MOST_JOBS_READ = 200
local effort = { jobs = 0, bytes = 0 }
local function survey(asked)
  local waitlist = lanes.waitlist(asked.name)
  local longest, since, unpaused_since = {}, nil, nil
  local are_all_seen = backlog.each_front(waitlist, effort, args.budget, function(lane, payload, enqueued_at)
    since = backlog.earlier(since, enqueued_at)
    unpaused_since = backlog.earlier(unpaused_since, not asked.paused[lane.key] and enqueued_at)
    if #longest < args.longest and lane.key ~= lanes.UNSORTED then
      longest[#longest + 1] = {
        'key', lane.key, 'size', lane.size, 'held', lane.held, 'is_resting', not lanes.is_ready(lane), 'next', payload,
      }
    end
  end)
  local paused = 0
  for key in pairs(asked.paused) do
    paused = paused + lanes.get(waitlist, key).size
  end
  return {
    'size', waitlist.size, 'resting', waitlist.rested, 'unsorted', lanes.get(waitlist, lanes.UNSORTED).size,
    'paused', paused, 'keys', call('ZCARD', waitlist.sizes), 'ready_keys', call('ZCARD', waitlist.ready),
    'since', backlog.written(since), 'unpaused_since', backlog.written(unpaused_since),
    'is_sampled', not are_all_seen, 'longest', longest,
  }
end
local found = {}
for index, asked in ipairs(args.waitlists) do
  found[index] = survey(asked)
  if effort.jobs >= MOST_JOBS_READ or effort.bytes > args.budget / 2 then
    break
  end
end
return found
end
function scripts.tend_holds(...)
local args = ...
local commands = require('commands')
local batches = require('batches')
local holds = require('holds')
commands.begin_writing()
for _, hold in ipairs(args.renewed or {}) do
  holds.renew(hold)
end
for _, hold in ipairs(args.abandoned or {}) do
  holds.release(hold, 'cancelled')
end
batches.advance()
end
function scripts.unlock(...)
local args = ...
local commands = require('commands')
local locks = require('locks')
commands.begin_writing()
if args.is_kept then
  locks.renew(args.lock)
else
  locks.release(args.lock, args.successor)
end
end
local args = cjson.decode(ARGV[1])
local main = scripts[args.script]
local is_done, result = pcall(main, args)
if is_done then
  return result
end
return redis.error_reply(tostring(result))
LUA

require "digest"
require "json"

# Calls the Lua scripts that Ruby shares with the daemon. They are all in LUA, which is generated with Keys.
module Script
  SHA = Digest::SHA1.hexdigest(LUA).freeze

  # The script names each of +payloads+ by its position, which is 2 for the first.
  def self.call(name, arguments, payloads = [], pool: Sidekiq.redis_pool)
    words = [0, JSON.generate({ script: name, **arguments.compact }), *payloads]
    pool.with { |redis| following_failover(redis) { evaluate(redis, words) } }
  end

  def self.evaluate(redis, words)
    redis.call("EVALSHA", SHA, *words)
  rescue StandardError => e
    e.message.include?("NOSCRIPT") ? redis.call("EVAL", LUA, *words) : raise
  end

  # After a failover the connection may still lead to the old primary, which refuses a script at its first write.
  def self.following_failover(redis)
    yield
  rescue StandardError => e
    raise unless e.message.match?(/READONLY|NOREPLICAS/)

    redis.close
    yield
  end
  private_class_method :evaluate, :following_failover
end

# Changes methods of Sidekiq's classes in a way that any later patch can build on.
module Wrapping
  # Puts the methods of +wrappers+ in place of the class's own, which they reach with +super+. Module#prepend would do
  # the same, but any later patch that uses alias_method would then call itself for ever.
  def self.wrap(klass, wrappers)
    originals = Module.new
    (wrappers.instance_methods + wrappers.private_instance_methods).each do |name|
      original = own_method(klass, name) or next

      originals.define_method(name) { |*arguments, &block| original.bind_call(self, *arguments, &block) }
      originals.send(:ruby2_keywords, name)
      klass.remove_method(name)
    end
    klass.include(wrappers, originals)
  end

  # Nil unless the class itself defines the method.
  def self.own_method(klass, name)
    return unless klass.method_defined?(name) || klass.private_method_defined?(name)

    found = klass.instance_method(name)
    found = found.super_method while found && found.owner != klass
    found
  end
end

# Decides whether a push continues the running job. Runners use this module, as does the gem under plain Sidekiq.
#
# A continuation is given the running job's jid. Batches, locks and cancellations all know a job by its jid, so each of
# them follows the continuation with no rule of its own.
#
# The class that includes this module stands for one run. It has the payload as +job+, and calls #performing.
module Continuation
  # The keys of the running job that a continuation gets, unless the push has its own.
  KEPT = /\A(posse_unique\z|posse_callback_of\z|correlation_id\z|meta\.)/
  # The id of one of Posse's batches. Other gems have the key "bid" too, and see to it themselves.
  BID = /\A\h{24}\z/

  # For Sidekiq::Client. The decision comes before any client middleware, so that all of it sees one jid.
  module Client
    def push(item, ...)
      run = Continuation.finder.call
      return super unless run&.continued_by?(item)

      run.continue(item) { |continuation| super(continuation, ...) }
    end
  end

  class << self
    attr_reader :finder

    # The block gives the run that the calling thread is in, or nil.
    def install(&finder)
      @finder = finder
      Wrapping.wrap(Sidekiq::Client, Client)
    end

    def active_job_id(job)
      data = job["args"].first if job["wrapped"] && job["args"].is_a?(Array)
      data["job_id"] if data.is_a?(Hash)
    end
  end

  def continued? = @is_continued

  # The block calls the job's +perform+.
  def performing
    @has_performed = true
    yield
  rescue Exception
    @has_performed = false
    raise
  end

  # A run has at most one continuation. Any further push of the same job is a new job.
  def continued_by?(item)
    return false if @is_continued || !job || !item.is_a?(Hash) || !job["jid"]

    item["jid"] == job["jid"] || same_active_job?(item) || put_off_by?(item)
  end

  # Yields the payload to push. The block gives its jid, or nil if client middleware has stopped the push.
  def continue(item)
    kept = job.select { |key, _| KEPT.match?(key.to_s) }
    kept["bid"] = job["bid"] if BID.match?(job["bid"].to_s)
    # This run did not crash, so the continuation starts with no record of crashes.
    jid = yield kept.merge(item, { "jid" => job["jid"], "posse_started" => true }).except("posse_crash")
    @is_continued = true if jid
    jid
  end

  private

  def same_active_job?(item)
    id = Continuation.active_job_id(item)
    !id.nil? && id == Continuation.active_job_id(job)
  end

  # Middleware may push the same class and arguments in place of calling +perform+, or after +perform+ has raised. The
  # same push from +perform+ itself is a new job, because that is how a job repeats for ever.
  def put_off_by?(item) = !@has_performed && item["class"].to_s == job["class"] && item["args"] == job["args"]
end

# The jobs that have left one of Sidekiq's queues for its waitlists, because of a pause, a limit or fair order.
#
# Where Posse holds nothing back, each question costs one plain command and runs no script.
class HeldBack
  # How many jobs are read at a time, and how many lanes are searched in one script.
  PAGE = 100
  SEARCHED_AT_ONCE = 500
  # The bytes of payloads that one script may read to find the oldest job.
  BUDGET = 2 << 20
  # A pool has jobs in hand between a queue and its lanes for no longer than this many seconds.
  LONGEST_SORT = 2
  # How the field of a queue's pause begins in the controls.
  PAUSE = "pause:queue:"

  # Some neighbours in a lane: +count+ jobs, which have +ahead+ others in front of them.
  Stretch = Struct.new(:list, :ahead, :count) # rubocop:disable Lint/StructNewOverride

  class << self
    def of(queue) = by_queue.fetch(queue) { new(queue, []) }

    # One for each queue that has a waitlist. A waitlist's name ends with "@" and its queue's name.
    def by_queue
      fields = Sidekiq.redis { |redis| redis.hkeys(Keys::CONTROLS) }.select { |field| field.start_with?(Keys::READY) }
      waitlists = fields.map { |field| field.delete_prefix(Keys::READY) }
      waitlists.group_by { |name| name.partition("@").last }.to_h { |queue, names| [queue, new(queue, names)] }
    end

    def paused_queues
      fields = Sidekiq.redis { |redis| redis.hkeys(Keys::CONTROLS) }.select { |field| field.start_with?(PAUSE) }
      fields.map { |field| field.delete_prefix(PAUSE) }.select { |queue| paused?(queue) }
    end

    def paused?(queue)
      pause = Sidekiq.redis { |redis| redis.hget(Keys::CONTROLS, "#{PAUSE}#{queue}") }
      pause == "none" || pause.to_f > Time.now.to_f
    end
  end

  attr_reader :waitlists

  def initialize(queue, waitlists)
    @queue = queue
    @waitlists = waitlists
  end

  def size = @waitlists.empty? ? 0 : Script.call(:count_waitlists, { names: @waitlists }).sum

  # How many seconds the oldest job has waited, or 0.
  def latency
    surveys = []
    while surveys.size < @waitlists.size
      asked = @waitlists[surveys.size, PAGE].map { |name| { name: name, paused: {} } }
      surveys.concat(Script.call(:survey_waitlists, { waitlists: asked, longest: 0, budget: BUDGET }))
    end
    since = surveys.filter_map { |survey| Hash[*survey]["since"] }.map(&:to_f).min
    since ? Time.now.to_f - since : 0
  end

  # Yields each job's payload and the key of its list. Each lane's newest job comes first, as in a queue.
  # Positions count from the lane's front, so deleting a job that has been yielded makes it miss no other.
  def each(&block)
    room = PAGE
    batches = stretches.slice_before { |stretch| (room -= stretch.count).negative? && (room = PAGE - stretch.count) }
    batches.each { |batch| read(batch).each(&block) }
  end

  # Up to +count+ of the payloads that #each would yield, from this position on.
  def slice(first, count)
    wanted = stretches.filter_map do |stretch|
      skipped = first.clamp(0, stretch.count)
      taken = count.clamp(0, stretch.count - skipped)
      first -= skipped
      count -= taken
      Stretch.new(stretch.list, stretch.ahead + stretch.count - skipped - taken, taken) if taken.positive?
    end
    read(wanted).map(&:first)
  end

  # Deletes a job from one of these lists, or else from any lane. Says whether it was found.
  def delete(payload, lists = lanes.keys)
    lists.each_slice(SEARCHED_AT_ONCE).any? do |some|
      Script.call(:delete_held_back, { lists: some, payload: 2 }, [payload]) == 1
    end
  end

  # The queue itself must have been emptied first, or pools would fill the lanes again.
  def clear
    await_sort
    held_back = HeldBack.of(@queue)
    held_back.to_enum.each_slice(PAGE) { |page| Removals.note(page.map(&:first)) } if Removals.batches?
    held_back.waitlists.each { |name| nil until Script.call(:clear_waitlist, { name: name }).zero? }
  end

  private

  # The size of each lane, by the key of its list.
  def lanes
    @waitlists.each_with_object({}) do |name, sizes|
      cursor = nil
      until cursor == "0"
        cursor, found = Sidekiq.redis { |redis| redis.call("ZSCAN", Keys::SIZES + name, cursor || 0, "COUNT", 1000) }
        found.each_slice(2) { |key, size| sizes["#{Keys::LANE}#{key}:#{name}"] = size.to_i }
      end
    end
  end

  def stretches
    lanes.flat_map do |list, size|
      size.step(1, -PAGE).map { |last| Stretch.new(list, [last - PAGE, 0].max, [last, PAGE].min) }
    end
  end

  def read(stretches)
    return [] if stretches.empty?

    pages = Sidekiq.redis do |redis|
      redis.pipelined do |pipeline|
        stretches.each { |stretch| pipeline.lrange(stretch.list, -stretch.ahead - stretch.count, -stretch.ahead - 1) }
      end
    end
    stretches.zip(pages).flat_map { |stretch, payloads| payloads.map { |payload| [payload, stretch.list] } }
  end

  def await_sort
    (LONGEST_SORT * 100).times do
      break unless Sidekiq.redis { |redis| redis.get("#{Keys::SORTER}#{Keys::QUEUE}#{@queue}") }

      sleep 0.01
    end
  end
end

# Makes Sidekiq's API, and so its Web UI, release the lock of a job that it deletes or kills, and tell the job's batch.
module Removals
  # How many jobs `clear` takes from Redis at a time.
  PAGE = 500
  # Only a payload that has one of these keys is parsed.
  FOLLOWED = /"(bid|posse_unique)"/

  class << self
    def install
      Wrapping.wrap(Sidekiq::Queue, Queue)
      Wrapping.wrap(Sidekiq::JobRecord, JobRecord)
      Wrapping.wrap(Sidekiq::SortedSet, SortedSet)
      Wrapping.wrap(Sidekiq::JobSet, JobSet)
      Wrapping.wrap(Sidekiq::DeadSet, DeadSet)
    end

    # +progress+ is what the jobs have become to their batches: "cancelled" or "dead".
    def note(payloads, progress = "cancelled")
      jobs = payloads.filter_map { |payload| parse(payload)&.slice("jid", "bid", "posse_unique") }
      later = Thread.current[:posse_removals]
      later ? later.concat(jobs) : give_up(jobs, progress)
    end

    # Counts the jobs only once the block has ended. A callback that is enqueued any sooner would be cleared too.
    def clearing
      jobs = Thread.current[:posse_removals] = []
      yield
    ensure
      Thread.current[:posse_removals] = nil
      give_up(jobs, "cancelled")
    end

    # Reading every job makes `clear` slower, so that is done only while there are batches. A lock expires by itself.
    def batches? = Sidekiq.redis { |redis| redis.zcard(Keys::BATCHES) }.positive?

    # Empties a list or a sorted set, by a command that removes and gives a page of it.
    def drain(command, key)
      loop do
        page = Sidekiq.redis { |redis| redis.call(command, key, PAGE) } || []
        payloads = command == "ZPOPMIN" ? page.flatten.each_slice(2).map(&:first) : page
        note(payloads)
        break if payloads.size < PAGE
      end
    end

    # Sidekiq's versions say so with a number or a boolean.
    def removed?(answer) = answer == true || (answer.is_a?(Integer) && answer.positive?)

    private

    def give_up(all, progress)
      all.each_slice(PAGE) do |jobs|
        members = jobs.select { |job| job["bid"].is_a?(String) }.group_by { |job| job["bid"] }
        tallies = members.map { |bid, some| { bid: bid, ids: some.map { |job| job["jid"] }, progress: progress } }
        Script.call(:give_up, { tallies: tallies, locks: jobs.filter_map { |job| lock(job) } })
      end
    end

    def parse(payload)
      job = JSON.parse(payload) if payload.is_a?(String) && FOLLOWED.match?(payload.b)
      job if job.is_a?(Hash) && job["jid"].is_a?(String)
    rescue JSON::JSONError, EncodingError
      nil
    end

    def lock(job)
      digest = job["posse_unique"]["digest"] if job["posse_unique"].is_a?(Hash)
      { digest: digest, jid: job["jid"] } if digest.is_a?(String)
    end
  end

  # For Sidekiq::Queue.
  module Queue
    def clear
      Removals.clearing do
        Removals.drain("RPOP", Keys::QUEUE + name) if Removals.batches?
        super
      end
    end
  end

  # For Sidekiq::JobRecord.
  module JobRecord
    def delete = super.tap { |answer| Removals.note([value]) if Removals.removed?(answer) }
  end

  # For Sidekiq::SortedSet. A job in the dead set has been counted already.
  module SortedSet
    def clear
      Removals.drain("ZPOPMIN", name) if name != Keys::DEAD && Removals.batches?
      super
    end

    # Sidekiq's other name for #clear.
    define_method(:💣) { clear }
  end

  # For Sidekiq::JobSet.
  module JobSet
    def delete_by_value(name, value) = super.tap { |answer| Removals.note([value]) if Removals.removed?(answer) }

    def delete_by_jid(score, jid)
      payloads = fetch(score, jid).map(&:value)
      super.tap { |answer| Removals.note(payloads) if Removals.removed?(answer) }
    end

    def delete(score, jid) = delete_by_jid(score, jid)
  end

  # For Sidekiq::DeadSet.
  module DeadSet
    ruby2_keywords def kill(payload, *) = super.tap { Removals.note([payload], "dead") }
  end
end

# Makes Sidekiq's API, and so its Web UI, treat held-back jobs as part of their queue.
module SidekiqApi
  # A runner and the gem each bring a copy of this module. Only the first is installed, so that no job counts twice.
  def self.install
    require "sidekiq/api"
    require "sidekiq/paginator"
    return if Sidekiq::Queue.private_method_defined?(:posse_held_back)

    wrap(Sidekiq::Queue, Queue)
    wrap(Sidekiq::Queue.singleton_class, AllQueues)
    wrap(Sidekiq::JobRecord, JobRecord)
    Removals.install
    Sidekiq::Paginator.prepend(Paginator)
    stats = wrap(Sidekiq::Stats, Stats)
    wrap(stats, Summaries) if stats.method_defined?(:queue_summaries)
    stats.const_defined?(:Queues, false) ? wrap(stats::Queues, Lengths) : wrap(stats, Sizes)
  end

  def self.wrap(...) = Wrapping.wrap(...)

  # The number of held-back jobs in each queue that has any. Sidekiq may have forgotten that queue.
  def self.held_back_sizes = HeldBack.by_queue.transform_values(&:size).select { |_, size| size.positive? }

  # Adds the held-back jobs to a hash of queues' sizes, and keeps the largest first.
  def self.add_to(sizes)
    held_back = held_back_sizes
    return sizes if held_back.empty?

    sizes.merge(held_back) { |_, queued, held| queued + held }.sort_by { |_, size| -size }.to_h
  end

  # For Sidekiq::Queue's class methods.
  module AllQueues
    def all
      queues = super
      forgotten = SidekiqApi.held_back_sizes.keys - queues.map(&:name)
      forgotten.empty? ? queues : (queues + forgotten.map { |name| new(name) }).sort_by(&:name)
    end
  end

  # For Sidekiq::Queue.
  module Queue
    def size = @posse_is_list_alone ? super : super + posse_held_back.size

    def latency = [super, posse_held_back.latency].max

    # Sidekiq's own answer needs no Redis, so it stands if Redis cannot be asked.
    def paused?
      super || HeldBack.paused?(name)
    rescue StandardError
      false
    end

    # Sidekiq finds its place in the queue's list from #size, so that part is read by a copy which counts no more.
    def each(&block)
      return super if @posse_is_list_alone || !block

      dup.tap { |copy| copy.instance_variable_set(:@posse_is_list_alone, true) }.each(&block)
      posse_held_back.each do |payload, list|
        yield Sidekiq::JobRecord.new(payload, name).tap { |job| job.instance_variable_set(:@posse_list, list) }
      end
      nil
    end

    def clear = super.tap { posse_held_back.clear }

    # Sidekiq's other name for #clear.
    define_method(:💣) { clear }

    private def posse_held_back = HeldBack.of(name)
  end

  # For Sidekiq::JobRecord. A job may have moved since it was listed, so it is looked for everywhere.
  module JobRecord
    def delete
      return true if @posse_list && HeldBack.new(queue, []).delete(value, [@posse_list])

      super || HeldBack.of(queue.to_s).delete(value)
    end
  end

  # For the Web UI's page of one queue, which reads the queue's list itself. Held-back jobs are the older ones.
  module Paginator
    def page(key, number = 1, size = 25, options = nil)
      held_back = HeldBack.of(key.delete_prefix(Keys::QUEUE)) if key.start_with?(Keys::QUEUE)
      count = held_back&.size.to_i
      return super if count.zero?

      number = [number.to_i, 1].max
      skipped = (number - 1) * size
      [number, *Paginator.read(key, held_back, count, skipped, size, is_oldest_first: options&.dig(:reverse))]
    end

    # Gives the size of the whole queue, and the payloads of one page.
    def self.read(key, held_back, count, skipped, size, is_oldest_first:)
      queued = Sidekiq.redis { |redis| redis.llen(key) }
      first = is_oldest_first ? queued + count - skipped - size : skipped
      first, last = [first, first + size].map { |position| position.clamp(0, queued + count) }
      newer = first < [last, queued].min ? Sidekiq.redis { |redis| redis.lrange(key, first, last - 1) } : []
      payloads = newer + held_back.slice([first - queued, 0].max, last - [first, queued].max)
      [queued + count, is_oldest_first ? payloads.reverse : payloads]
    end
  end

  # For Sidekiq::Stats.
  module Stats
    def default_queue_latency = [super, HeldBack.of("default").latency].max

    def fetch_stats_slow!
      super.tap { |stats| stats[:enqueued] += SidekiqApi.held_back_sizes.values.sum }
    end
  end

  # For Sidekiq::Stats, from Sidekiq 7 on.
  module Sizes
    def queues = SidekiqApi.add_to(super)
  end

  # For Sidekiq::Stats::Queues, which Sidekiq 6 has in place of that.
  module Lengths
    def lengths = SidekiqApi.add_to(super)
  end

  # For Sidekiq::Stats, from Sidekiq 8.1 on.
  module Summaries
    def queue_summaries
      all = HeldBack.by_queue
      known = super
      forgotten = SidekiqApi.held_back_sizes.keys - known.map(&:name)
      known += forgotten.map { |name| Sidekiq::Stats::QueueSummary.new(name, 0, 0, false) }
      summaries = known.map do |queue|
        held_back = all.fetch(queue.name) { HeldBack.new(queue.name, []) }
        queue.with(size: queue.size + held_back.size, latency: [queue.latency, held_back.latency].max,
                   paused: queue.paused || HeldBack.paused?(queue.name))
      end
      all.empty? ? summaries : summaries.sort_by { |queue| -queue.size }
    end
  end
end
end
end
