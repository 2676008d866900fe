-- Making batches, counting their members and enqueuing their callbacks.

local COUNTS = words('total succeeded expired fresh retrying dead cancelled other_fresh other_dead children')

local calls = 0

local function change(args)
  calls = calls + 1
  return run('change_batches', with({ id = 'call' .. calls, new = {}, holds = {}, jobs = {} }, args))
end

-- A batch whose callbacks go to the queue 'told'. Each has its batch's id and its event as its jid.
local function batch(bid, parent)
  local fields = { 'lifetime', 9000, 'linger', 2000 }
  for _, event in ipairs(words('complete success death finish')) do
    local jid = bid .. '.' .. event
    table.insert(fields, 'on_' .. event)
    table.insert(fields, string.format('[{"queue":"told","jid":"%s","payload":"{\\"jid\\":\\"%s\\"}"}]', jid, jid))
  end
  return { bid = bid, parent = parent, fields = fields }
end

local function job(bid, jid, more)
  return with({ bid = bid, jid = jid, queue = 'q', payload = payload(jid) }, more)
end

local function tally(bid, ids, progress)
  return run('mark_batch', { bid = bid, ids = words(ids), progress = progress })
end

-- The callbacks that were enqueued since the last call.
local function told()
  local found = string.gsub(jobs('queue:told'), '{"jid":"(.-)".-}', '%1')
  call('DEL', 'queue:told')
  return found
end

-- The batch's counts that are not 0.
local function counts(bid)
  local found, stored = {}, hash(keys.batch .. bid)
  for _, name in ipairs(COUNTS) do
    found[name] = stored[name] ~= '0' and tonumber(stored[name]) or nil
  end
  return found
end

local function refusal(args)
  local reply = change(args)
  return reply[1] == 'refused' and table.concat(reply[2], ' ')
end

test('a batch succeeds when each member has, however often one is counted', function()
  local added = { job('b', 'x'), job('b', 'y'), job('b', 'z'), job('b', 'x') }
  same(change({ new = { batch('b') }, jobs = added }), { 'twins', {} })
  same({ counts('b'), jobs('queue:q') }, { { total = 3, fresh = 3 }, 'x y z x' })
  tally('b', 'x x stranger', 'succeeded')
  tally('b', 'x y', 'expired')
  same({ counts('b'), told() }, { { total = 3, fresh = 1, succeeded = 1, expired = 1 }, '' })
  same(hash(keys.members .. 'b'), { z = 'fresh' })
  server.use_memory(100)
  tally('b', 'z', 'removed')
  same({ counts('b'), told() }, { { total = 2, succeeded = 1, expired = 1 }, 'b.complete b.success b.finish' })
  same({ hash(keys.batch .. 'b').on_success or false, call('SMEMBERS', keys.queues) }, { false, { 'q', 'told' } })
end)

test('a batch completes while a member retries, and may succeed after a death is mended', function()
  change({ new = { batch('b') }, jobs = { job('b', 'x') } })
  local function after(progress)
    tally('b', 'x', progress)
    return { told(), hash(keys.members .. 'b').x }
  end
  same(after('requeued'), { '', 'fresh' })
  same(after('retrying'), { 'b.complete', 'retrying' })
  same(after('dead'), { 'b.death b.finish', 'dead' })
  same(after('cancelled'), { '', 'dead' })
  same({ after('requeued'), counts('b') }, { { '', 'retrying' }, { total = 1, retrying = 1 } })
  server.wait(5)
  same(after('succeeded'), { 'b.success' })
  same(hash(keys.batch .. 'b').finish_at + 5, hash(keys.batch .. 'b').success_at + 0)
end)

test('a batch with a cancelled member finishes without success', function()
  change({ new = { batch('b') }, jobs = { job('b', 'x') } })
  tally('b', 'x', 'cancelled')
  same(told(), 'b.complete b.finish')
end)

test('thousands of members can be counted at once', function()
  change({ new = { batch('b') }, jobs = many(2001, function(index) return job('b', 'j' .. index) end) })
  tally('b', table.concat(many(2000), ' '), 'retrying')
  same(counts('b'), { total = 2001, retrying = 2000, fresh = 1 })
end)

test("a parent waits for its child and for the child's callbacks", function()
  change({ new = { batch('top'), batch('sub', 'top') }, jobs = { job('sub', 'x') } })
  same({ counts('top'), hash(keys.batch .. 'sub').depth }, { { other_fresh = 1, children = 1 }, '2' })
  tally('sub', 'x', 'succeeded')
  same({ told(), counts('top') }, { 'sub.complete sub.success sub.finish', { other_fresh = 3, children = 1 } })
  tally('top', 'sub.complete sub.success', 'succeeded')
  tally('top', 'sub.finish', 'removed')
  same({ told(), counts('top') }, { 'top.complete top.success top.finish', { children = 1 } })
end)

test('a parent hears of a death in its child at once', function()
  change({ new = { batch('top'), batch('sub', 'top') }, jobs = { job('sub', 'x'), job('sub', 'y') } })
  tally('sub', 'x', 'dead')
  same(told(), 'sub.death top.death')
  tally('sub', 'y', 'succeeded')
  same(counts('top').other_dead, 1)
end)

test('a parent hears from a child that has no callbacks, even in the step that makes them both', function()
  local function silent(bid, parent)
    return { bid = bid, parent = parent, fields = { 'lifetime', 9000, 'linger', 2000 } }
  end
  change({ new = { batch('top'), silent('empty', 'top') } })
  same(told(), 'top.complete top.success top.finish')
  change({ new = { batch('other'), silent('sub', 'other') }, jobs = { job('sub', 'x') } })
  change({ jobs = { job('sub', 'y') } })
  tally('sub', 'x', 'dead')
  same(told(), 'other.death')
end)

test('a callback is stamped in the unit that its app wants, and goes to dead if its queue is broken', function()
  local callbacks = '[{"queue":"q","payload":"{1}"},{"queue":"bad","payload":"{2}","is_in_seconds":true}]'
  call('HSET', 'queue:bad', 'not', 'a list')
  change({ new = { { bid = 'b', fields = { 'lifetime', 9000, 'linger', 2000, 'on_success', callbacks } } } })
  same(jobs('queue:q'), '{1,"enqueued_at":4000000000000}')
  same(score(keys.dead, '{2,"enqueued_at":4000000000.000}'), 4000000000)
end)

test('a batch lasts from its last change, and more briefly once it has succeeded', function()
  local function lasts()
    local ends = score(keys.batches, 'b') - now()
    return { call('PTTL', keys.batch .. 'b'), call('PTTL', keys.members .. 'b'), ends, call('PTTL', keys.batches) }
  end
  change({ new = { batch('b') }, jobs = { job('b', 'x') } })
  same(lasts(), { 9000, 9000, 9000, 9000 })
  server.wait(1000)
  change({ new = { batch('c') }, jobs = { job('c', 'y') } })
  tally('b', 'x', 'succeeded')
  same(lasts(), { 2000, -2, 2000, 9000 })
  server.wait(2001)
  change({ new = { batch('d') }, jobs = { job('d', 'z') } })
  same({ members(keys.batches), tally('b', 'x', 'dead') }, { 'c d', false })
end)

test('a hold keeps a batch open, and a member that adds to its own batch needs none', function()
  change({ new = { batch('b') }, holds = { { bid = 'b', id = 'hold' } }, jobs = { job('b', 'x') } })
  change({ by = 'x', holds = { { bid = 'b', id = 'needless' } } })
  tally('b', 'x', 'succeeded')
  same({ counts('b'), told() }, { { total = 1, succeeded = 1, other_fresh = 1 }, '' })
  change({ holds = { { bid = 'b', id = 'hold', is_last = true } } })
  same({ told(), exists(keys.holds) }, { 'b.complete b.success b.finish', false })
end)

local HOLD = { bid = 'b', id = 'hold' }

local function beat_after(millis)
  server.wait(millis)
  run('beat', { identity = 'pool', lease = 90000, processed = 0, failed = 0, process = { 'busy', '0' }, work = {} })
  return told()
end

local function lasting_batch(bid, parent)
  local made = batch(bid, parent)
  made.fields[2] = 900000
  return made
end

test('a hold that is not renewed lapses, and its client can still come back to complete the batch', function()
  change({ new = { lasting_batch('b') }, holds = { HOLD } })
  same(beat_after(0) .. beat_after(29000), '')
  server.use_memory(100)
  run('tend_holds', { renewed = { HOLD } })
  same(beat_after(29000), '')
  same({ beat_after(1001), exists(keys.holds) }, { 'b.complete b.finish', false })
  run('tend_holds', { renewed = { HOLD } })
  same(exists(keys.holds), false)
  server.use_memory(0)
  same(refusal({ holds = { { bid = 'b', id = 'stranger' } } }), 'b finished')
  change({ holds = { with(HOLD, { is_last = true }) }, jobs = { job('b', 'x') } })
  tally('b', 'x', 'succeeded')
  same(told(), 'b.success')
end)

test('a hold gets a fresh lease after a time in which no pool could beat', function()
  change({ new = { lasting_batch('b') }, holds = { HOLD } })
  same(beat_after(60000) .. beat_after(29000), '')
  same(beat_after(1001), 'b.complete b.finish')
end)

test('a hold is cancelled by its client in a full Redis, or by any count once it has lapsed', function()
  change({ new = { lasting_batch('b'), lasting_batch('c') }, holds = { HOLD, { bid = 'c', id = 'hold' } } })
  server.use_memory(100)
  run('tend_holds', { abandoned = { HOLD } })
  same(told(), 'b.complete b.finish')
  server.wait(30001)
  tally('b', 'stranger', 'succeeded')
  same(told(), 'c.complete c.finish')
end)

test('the holds that a member has left end when the member is counted', function()
  change({ new = { batch('top') }, jobs = { job('top', 'x'), job('top', 'y') } })
  change({ by = 'x', new = { batch('b', 'top') }, holds = { with(HOLD, { by = 'x' }) } })
  local pool = start_pool()
  pool:exchange({ tallies = { { bid = 'top', ids = { 'y' }, progress = 'succeeded' } } })
  same(told(), '')
  pool:exchange({ tallies = { { bid = 'top', ids = { 'x' }, progress = 'succeeded' } } })
  same({ told(), exists(keys.holds) }, { 'b.complete b.finish', false })
end)

test("Sidekiq's API gives up members and locks", function()
  local lock = { digest = 'd', jid = 'x', ttl = 1000 }
  change({ new = { batch('b') }, jobs = { job('b', 'x', { lock = lock }) } })
  server.use_memory(100)
  run('give_up', { locks = { lock }, tallies = { { bid = 'b', ids = { 'x' }, progress = 'dead' } } })
  same({ told(), exists(keys.lock .. 'd') }, { 'b.death b.complete b.finish', false })
end)

test('a key of the wrong type refuses a change before any of it is stored', function()
  local scheduled = { queue = false, at = 5, lock = { digest = 'd', jid = 'y', ttl = 1 } }
  local jobs_of = { job('b', 'x'), job('b', 'y', scheduled) }
  for _, key in ipairs({ keys.queues, keys.schedule, keys.lock .. 'd', keys.batches, keys.holds }) do
    call('SET', key, 'text', 'PX', 9000)
    same(refusal({ new = { batch('b') }, holds = { HOLD }, jobs = jobs_of }), key .. ' key')
    same({ exists('queue:q'), exists(keys.batch .. 'b') }, { false, false })
    call('DEL', key)
  end
end)

test('a call that is sent again changes nothing', function()
  change({ id = 'once', new = { batch('b') }, jobs = { job('b', 'x') } })
  same({ change({ id = 'once', jobs = { job('b', 'y') } }), jobs('queue:q') }, { { 'twins', {} }, 'x' })
end)

test('a twin is no member', function()
  local function unique(jid)
    return job('b', jid, { lock = { digest = 'd', jid = jid, ttl = 1000 } })
  end
  local reply = change({ new = { batch('b') }, jobs = { unique('x'), unique('y'), job('b', 'z') } })
  same(reply, { 'twins', { { 1, 'x' } } })
  local from, lock = { kind = 'front', key = 'queue:r', payload = payload('z') }, { digest = 'd', jid = 'z', ttl = 1 }
  fill('queue:r', 'z')
  move({ from = from, to = { kind = 'queue', name = 'q' }, take_lock = lock, tally = { bid = 'b', jid = 'z' } })
  same(counts('b'), { total = 1, fresh = 1 })
end)

test('a change is refused whole if any part cannot be made', function()
  change({
    new = { batch('done'), batch('off'), batch('b') },
    jobs = { job('done', 'x'), job('off', 'y'), job('b', 'z') },
  })
  tally('done', 'x', 'dead')
  same(run('mark_batch', { bid = 'off', mark = 'cancelled_at' }), 1)
  same(run('mark_batch', { bid = 'none', mark = 'cancelled_at' }), false)
  call('HSET', 'queue:bad', 'not', 'a list')
  same(refusal({ jobs = { job('b', 'new'), job('none', 'new') } }), 'none missing')
  same(refusal({ holds = { { bid = 'off', id = 'hold' } } }), 'off cancelled')
  same(refusal({ new = { batch('sub', 'done') }, by = 'stranger' }), 'done finished')
  same(refusal({ new = { batch('b') } }), 'b made')
  same(refusal({ new = { batch('twice'), batch('twice') } }), 'twice made')
  same(refusal({ jobs = { job('b', 'new', { queue = 'bad' }) } }), 'bad queue')
  server.use_memory(100)
  fails('OOM', change, { jobs = { job('b', 'new') } })
  same({ jobs('queue:q'), counts('b').total }, { 'x y z', 1 })
  server.use_memory(0)
  same(refusal({ jobs = { job('done', 'new') }, by = 'x' }), false)
end)

test('batches nest only so deep', function()
  local nested = many(32, function(depth) return batch('b' .. depth, depth > 1 and 'b' .. depth - 1 or nil) end)
  change({ new = nested, jobs = { job('b32', 'x') } })
  same(refusal({ new = { batch('last', 'b32') } }), 'b32 deep')
  same(refusal({ new = { batch('last', 'b31') } }), false)
  same(counts('b31').children, 2)
end)

test('a pool counts members as it settles them, and hears which queues got a callback', function()
  local pool = start_pool()
  change({ new = { batch('b'), batch('c') }, jobs = { job('b', 'x'), job('c', 'y') } })
  local retrying = { bid = 'b', ids = { 'x' }, progress = 'retrying' }
  local tallies = { retrying, with(retrying, { bid = 'none' }) }
  same(pool:exchange({ tallies = tallies }).callback_queues, { 'told' })
  same({ told(), server.is_tracked(keys.batch .. 'none') }, { 'b.complete', false })
  move({ from = { kind = 'new' }, to = { kind = 'nowhere' }, tally = { bid = 'c', jid = 'y', progress = 'cancelled' } })
  same(told(), 'c.complete c.finish')
end)

test('Redis is not left tracking the members of a finished batch when one is counted again', function()
  change({ new = { batch('b') }, jobs = { job('b', 'x') } })
  local pool, tallies = start_pool(), { { bid = 'b', ids = { 'x' }, progress = 'succeeded' } }
  pool:exchange({ tallies = tallies })
  pool:exchange({ tallies = tallies })
  same({ server.is_tracked(keys.members .. 'b'), exists(keys.members .. 'b') }, { false, false })
end)

test('a member that is too large to take is dead to its batch', function()
  local large = '{"jid":"x","bid":"b","args":["' .. ('x'):rep(100) .. '"]}'
  change({ new = { batch('b') }, jobs = { job('b', 'x', { payload = payload(large) }) } })
  start_pool():take(1, nil, { max_job_size = 100 })
  same({ told(), members(keys.dead) }, { 'b.death b.complete b.finish', large })
end)
