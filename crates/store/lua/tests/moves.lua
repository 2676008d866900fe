-- Moving jobs between places, with their locks.

local NEW, NOWHERE, QUEUE = { kind = 'new' }, { kind = 'nowhere' }, { kind = 'queue', name = 'q' }
local MOVED, GONE = 0, 1

local function member(job)
  return { kind = 'member', key = keys.schedule, payload = payload(job) }
end

local function front(job, list)
  return { kind = 'front', key = list or 'queue:q', payload = payload(job) }
end

local function lock_of(jid)
  return { digest = 'd', jid = jid, ttl = 5000 }
end

local LOCK = keys.lock .. 'd'

test('a job moves only if it is still where it was seen', function()
  call('ZADD', keys.schedule, 1, 'a')
  call('HSET', 'held', '1:queue:q', 'b')
  fill('queue:other', 'c d')
  local function move_all()
    return move(
      { from = member('a'), to = QUEUE },
      { from = { kind = 'held', key = 'held', field = '1:queue:q' }, to = with(QUEUE, { is_first = true }) },
      { from = front('c', 'queue:other'), to = QUEUE },
      { from = { kind = 'tick', name = 'nightly', tick = '60' }, to = QUEUE, payload = payload('t') }
    )
  end
  same({ move_all(), move_all() }, { { MOVED, MOVED, MOVED, MOVED }, { GONE, GONE, GONE, GONE } })
  same({ jobs('queue:q'), jobs('queue:other'), call('SMEMBERS', keys.queues) }, { 'b a c t', 'd', { 'q' } })
end)

test('a large job moves out of its own key', function()
  call('HSET', 'held', '1+:queue:q', '')
  fill('own', 'large')
  move({ from = { kind = 'held', key = 'held', field = '1+:queue:q', large = 'own' }, to = QUEUE })
  same({ jobs('queue:q'), exists('held'), exists('own') }, { 'large', false, false })
end)

test('a job that is handed back goes ahead of those that a command has aside', function()
  fill('queue:q', 'a b')
  local aside = set_aside(1)
  local to = with(QUEUE, { is_first = true })
  move({ from = NEW, to = to, payload = payload('first') }, { from = NEW, to = QUEUE, payload = payload('last') })
  same({ jobs(aside), jobs('queue:q') }, { 'first a', 'b last' })
  call('DEL', aside)
  move({ from = NEW, to = to, payload = payload('next') })
  same(jobs('queue:q'), 'next b last')
end)

test('a job stays where it is if its new place refuses it', function()
  call('ZADD', keys.schedule, 1, 'a')
  call('HSET', 'queue:q', 'not', 'a list')
  call('HSET', 'retry', 'not', 'a set')
  server.forbid('LPUSH', 'queue:shut')
  local results = move(
    { from = member('a'), to = QUEUE },
    { from = member('a'), to = { kind = 'set', key = 'retry', score = 1 } },
    { from = member('a'), to = { kind = 'queue', name = 'shut' } }
  )
  same({ results[1][1], results[2][1], results[3][1] }, { 'broken_queue', 'blocked', 'blocked' })
  same(members(keys.schedule), 'a')
end)

test('a member can be given a new score, a new payload or a new set', function()
  call('ZADD', keys.schedule, 1, 'a', 2, 'b', 3, 'c')
  local to = { kind = 'set', key = keys.schedule, score = 9 }
  move(
    { from = member('a'), to = to },
    { from = member('b'), to = to, payload = payload('B') },
    { from = member('c'), to = with(to, { key = 'retry' }) }
  )
  same({ members(keys.schedule), score(keys.schedule, 'a'), members('retry') }, { 'B a', 9, 'c' })
end)

test('burying a job trims dead by age and by length', function()
  local function bury(job, dead)
    local step = { step = 'one', from = NEW, to = { kind = 'dead' }, payload = payload(job) }
    run('move', { dead = dead, moves = { step } })
    return members(keys.dead)
  end
  call('ZADD', keys.dead, 1, 'old', 20, 'a', 30, 'b')
  same(bury('c', { now = 40, oldest = 10, last_rank = -9 }), 'a b c')
  same(bury('d', { now = 50, oldest = 10, last_rank = -3 }), 'c d')
end)

test('cancelled jobs are kept for a pool to log, within bounds', function()
  local function cancel(job)
    return { from = NEW, to = { kind = 'cancelled' }, payload = payload(job) }
  end
  move(unpack(many(1001, function(index) return cancel('j' .. index) end)))
  move(cancel(string.rep('x', 65537)))
  same({ call('LLEN', keys.cancelled), call('PTTL', keys.cancelled) }, { 1000, 3600000 })
  local pool = start_pool()
  same(pool:exchange({ notices = 2 }).notices, { 'j2', 'j3' })
  same(#pool:exchange({ notices = 2000 }).notices, 998)
end)

test('a full Redis refuses new jobs, and lets the others move', function()
  local function push(adds_jobs)
    local step = { step = 'one', from = NEW, to = QUEUE, payload = payload('a') }
    return run('move', { adds_jobs = adds_jobs, moves = { step } })[1]
  end
  server.use_memory(100)
  same({ push(true)[1], push(false) }, { 'blocked', MOVED })
end)

test('a command that has lost its turn moves nothing', function()
  local function push(editor)
    local step = { step = 'one', from = NEW, to = QUEUE, payload = payload(editor) }
    return run('move', { editor = editor, moves = { step } })
  end
  run('turn', { token = 'mine', lasts = 1000 })
  same({ push('lost'), push('mine'), jobs('queue:q') }, { false, { MOVED }, 'mine' })
end)

test('lanes are saved even if a later move fails', function()
  server.forbid('ZSCORE', keys.schedule)
  local to = { kind = 'lane', name = 'w', lane = 'a', is_first = true }
  fails('NOPERM', move, { from = NEW, to = to, payload = payload('a1') }, { from = member('x'), to = QUEUE })
  same({ waiting(), hash(keys.controls)[keys.ready .. 'w'] }, { 1, '1' })
end)

test('a job that is deleted from a lane is counted out of it', function()
  hold_back('a', 'a1 a2')
  move({ from = front('a1', lane('a')), to = NOWHERE })
  same({ waiting(), jobs(lane('a')), score(keys.sizes .. 'w', 'a') }, { 1, 'a2', 1 })
end)

-- Sorting

local function sort(pool, fields, lanes, args)
  local step = { step = 'sort', name = 'w', fields = fields, lanes = lanes, full_from = 0.9 }
  return pool:exchange(with({ moves = { step } }, args)).moved
end

local function field(id)
  return id .. ':queue:q'
end

test('held jobs are sorted into their lanes in order, and the waitlist learns its path', function()
  local pool = start_pool()
  hold_back('a', 'a0')
  fill('queue:q', 'a1 a2 b1 a3')
  pool:take(4)
  local fields = { field(1), field(2), field(9), field(3), field(4) }
  same(sort(pool, fields, words('a a a b a'), { key_paths = { w = 'args.0' } }), { MOVED, MOVED, GONE, MOVED, MOVED })
  same({ jobs(lane('a')), jobs(lane('b')), waiting(), exists(pool.held) }, { 'a0 a1 a2 a3', 'b1', 5, false })
  hold_back('a', 'a4')
  same(hash(keys.controls)[keys.ready .. 'w'], 'args.0')
end)

test('only neighbours with one key are sorted together', function()
  local pool = start_pool()
  fill('queue:q', 'a1 a2 b1')
  pool:take(3)
  sort(pool, many(3, field), words('a a b'))
  same({ jobs(lane('a')), jobs(lane('b')) }, { 'a1 a2', 'b1' })
end)

test('thousands of jobs can be sorted at once', function()
  local pool = start_pool()
  fill('queue:q', many(2100))
  pool:take(2100)
  sort(pool, many(2100, field), many(2100, function() return 'a' end))
  same(jobs(lane('a')), table.concat(many(2100), ' '))
end)

test('a job stays held if its lane refuses it', function()
  local pool = start_pool()
  fill('queue:q', 'a1 b1')
  pool:take(2)
  server.forbid('LPUSH', lane('a'))
  local results = sort(pool, many(2, field), { 'a', 'b' })
  same({ results[1][1], results[2], hash(pool.held), waiting() }, { 'blocked', MOVED, { [field(1)] = 'a1' }, 1 })
end)

test('when Redis is nearly full, a long waitlist gets no new lane for a job from a queue', function()
  local pool = start_pool()
  local function sorted(job)
    fill('queue:q', job)
    pool:take(1)
    sort(pool, { pool:field_of(job) }, { job:sub(1, 1) })
    return exists(lane(job:sub(1, 1))) and jobs(lane(UNSORTED)) ~= job
  end
  hold_back('a', many(100))
  server.use_memory(91)
  same({ sorted('b1'), sorted('b2'), sorted('c1') }, { true, true, false })
  pool:take_turns(1, { paused = { a = true, b = true } })
  pool:take_turns(1)
  sort(pool, { pool:field_of('c1') }, { 'c' })
  same({ jobs(lane('c')), hash(keys.usage .. 'w')[UNSORTED] or false }, { 'c1', false })
  server.use_memory(90)
  same(sorted('d1'), true)
end)

-- Due jobs

local function enqueue(due, queues)
  local step = { step = 'enqueue', set = keys.schedule, names = { 'q', 'r' } }
  step = with(step, { origins = {}, payloads = {}, queues = queues })
  for index, job in ipairs(words(due)) do
    step.origins[index] = payload(job)
    step.payloads[index] = payload(job:upper())
  end
  return run('move', { moves = { step } })
end

test('due jobs go to their queues in order, each once', function()
  call('ZADD', keys.schedule, 1, 'a', 2, 'b', 3, 'c', 4, 'd', 5, 'e', 6, 'f')
  same(enqueue('a b c', { 1, 2, 1 }), { MOVED, MOVED, MOVED })
  same(enqueue('c e', { 1, 1 }), { GONE, MOVED })
  same(enqueue('a f', { 1, 1 }), { GONE, MOVED })
  same({ jobs('queue:q'), jobs('queue:r'), members(keys.schedule) }, { 'A C E F', 'B', 'd' })
  same(call('SMEMBERS', keys.queues), { 'q', 'r' })
end)

test('large due jobs are removed by their ranks only if they are the first in their set', function()
  local a, b, c, d = ('a'):rep(20000), ('b'):rep(20000), ('c'):rep(20000), ('d'):rep(20000)
  call('ZADD', keys.schedule, 1, a, 2, b, 3, c, 4, d, 5, 'e')
  same(enqueue(a .. ' ' .. b, { 1, 1 }), { MOVED, MOVED })
  same(enqueue(b .. ' ' .. d, { 1, 1 }), { GONE, MOVED })
  same({ call('LLEN', 'queue:q'), members(keys.schedule) }, { 3, c .. ' e' })
end)

test('a due job stays in its set if its queue is broken', function()
  call('ZADD', keys.schedule, 1, 'a', 2, 'b')
  call('HSET', 'queue:q', 'not', 'a list')
  local results = enqueue('a b', { 1, 2 })
  same({ results[1][1], results[2], members(keys.schedule) }, { 'broken_queue', MOVED, 'a' })
end)

test('due jobs that a pool holds go to their queues', function()
  local pool = start_pool()
  call('HSET', pool.held, '1:schedule', 'a', '3:schedule', 'c')
  local step = { step = 'enqueue', origins = { '1:schedule', '2:schedule' }, queues = { 1, 1 }, names = { 'q' } }
  step.payloads = { payload('A'), payload('B') }
  local other = { step = 'one', from = { kind = 'held', field = '9:schedule' }, to = NOWHERE }
  same(pool:exchange({ moves = { other, step } }).moved, { GONE, MOVED, GONE })
  same({ jobs('queue:q'), hash(pool.held) }, { 'A', { ['3:schedule'] = 'c' } })
end)

-- Locks

test('a move that takes a lock is dropped for a twin, but not for the job itself', function()
  local function enqueue_locked(jid)
    call('ZADD', keys.schedule, 1, jid)
    return move({ from = member(jid), to = QUEUE, take_lock = lock_of(jid) })[1]
  end
  same({ enqueue_locked('a'), hash(LOCK), call('PTTL', LOCK) }, { MOVED, { jid = 'a' }, 5000 })
  same({ enqueue_locked('a'), enqueue_locked('b') }, { MOVED, { 'twin', 'a' } })
  same({ jobs('queue:q'), members(keys.schedule) }, { 'a a', '' })
  move({ from = front('a'), to = NOWHERE, release_lock = lock_of('b') })
  same(exists(LOCK), true)
  move({ from = front('a'), to = NOWHERE, release_lock = lock_of('a') })
  same(exists(LOCK), false)
end)

local function push(jid, more)
  return run('push', { jobs = { with({ payload = payload(jid), queue = 'q', lock = lock_of(jid) }, more) } })[1]
end

test("the gem's push takes a lock, or names the twin that has it", function()
  same({ push('a'), push('b') }, { false, 'a' })
  same({ push('c', { lock = false }), push('d', { lock = false, at = 7 }) }, { false, false })
  same({ jobs('queue:q'), score(keys.schedule, 'd'), call('SMEMBERS', keys.queues) }, { 'a c', 7, { 'q' } })
end)

test('a successor is pushed only if a twin was dropped, and then has the lock', function()
  local function unlock(jid)
    run('unlock', { lock = lock_of(jid), successor = { jid = 'next', queue = 'r', payload = payload('again') } })
  end
  push('a')
  unlock('a')
  same({ exists(LOCK), jobs('queue:r') }, { false, '' })
  push('b')
  push('c')
  server.use_memory(100)
  unlock('b')
  same({ hash(LOCK), jobs('queue:r'), call('SMEMBERS', keys.queues) }, { { jid = 'next' }, 'again', { 'q', 'r' } })
end)

test("a pool renews and releases only its jobs' own locks, and leaves Redis tracking none", function()
  local pool = start_pool()
  local function renewed(lock)
    pool:exchange({ renewals = { lock } })
    return call('PTTL', LOCK)
  end
  push('a')
  server.wait(1000)
  same({ renewed(lock_of('b')), renewed(with(lock_of('a'), { ttl = 10 })) }, { 4000, 4000 })
  same(renewed(lock_of('a')), 5000)
  pool:exchange({ unlocks = { { lock = lock_of('a') } } })
  same({ renewed(lock_of('a')), server.is_tracked(LOCK) }, { -2, false })
end)

-- Reports

local function end_with_report(job, is_wanted)
  fill('queue:r', job)
  local from = { kind = 'front', key = 'queue:r', payload = payload(job) }
  move({ from = from, to = NOWHERE, report = { queue = 'q', outcome = 'deleted', is_wanted = is_wanted } })
end

local function read_reports(reader, done)
  return table.concat(run('read_reports', { queue = 'q', reader = reader, done = done }), ', ')
end

test('a report is kept only if it is wanted or an app has hooks', function()
  end_with_report('a', false)
  end_with_report('b', true)
  call('SET', keys.has_hooks, 1, 'PX', 1000)
  end_with_report('c', false)
  same({ jobs(keys.reports .. 'q'), call('SMEMBERS', keys.reported) }, { 'deleted b deleted c', { 'q' } })
  same({ call('PTTL', keys.reports .. 'q'), call('PTTL', keys.reported) }, { 86400000, 86400000 })
end)

test('one runner reads reports at a time, and those that it has not finished go to the next', function()
  for _, job in ipairs(words('a b c')) do
    end_with_report(job, true)
  end
  same({ read_reports('one', 0), read_reports('two', 0) }, { 'deleted a', '' })
  same(read_reports('one', 1), 'deleted c, deleted b')
  server.wait(15001)
  same({ read_reports('two', 0), read_reports('one', 2) }, { 'deleted b', '' })
  same({ read_reports('two', 1), read_reports('two', 1), exists(keys.reported) }, { 'deleted c', '', false })
end)
