-- Whose turn it is among the lanes of a waitlist, and when a lane rests.

local READY, RESTING, USAGE = keys.ready .. 'w', keys.resting .. 'w', keys.usage .. 'w'

local function outcome(...)
  local taken, left = ...
  return { taken, left }
end

local function per_key(usual, more)
  return { key_limits = { with({ subject = 'class:A', usual = usual, exceptions = {} }, more) } }
end

-- A lane's thread time in milliseconds, and how many of its jobs pools hold.
local function usage(key)
  local used, held = unpack(words(hash(USAGE)[key]))
  return { math.floor(used / 1000 + 0.5), tonumber(held) }
end

local function clock()
  return math.floor(words(hash(USAGE).all)[1] + 0.5)
end

local function charge(pool, key, millis, weight)
  pool:exchange({
    usage = { { name = 'w', charged = { key }, micros = { millis * 1000 }, weights = { weight or 1 }, left = {} } },
  })
end

test('lanes take turns in the order of their joining, and leave nothing behind', function()
  local pool = start_pool()
  move(unpack(many(4, function(index)
    local job = words('b1 a1 b2 b3')[index]
    return { from = { kind = 'new' }, to = { kind = 'lane', name = 'w', lane = job:sub(1, 1) }, payload = payload(job) }
  end)))
  local taken, left, result = pool:take_turns(9)
  same({ taken, left, result.turns }, { 'b1 a1 b2 b3', 'nothing', { { 'b', 1 }, { 'a', 1 }, { 'b', 2 } } })
  same({ usage('a'), usage('b') }, { { 0, 1 }, { 0, 3 } })
  for _, job in ipairs(words(taken)) do
    pool:finish(job, job:sub(1, 1))
  end
  same(call('KEYS', '*'), { keys.fences, keys.leases })
end)

test('a waitlist is registered while it has jobs or is in use, and pools hear when that ends', function()
  local pool = start_pool()
  local function is_stale(take)
    take = with({ kind = 'waitlist', key = READY, name = 'w', paused = {}, key_limits = {}, share = 1 }, take)
    return pool:exchange({ fetches = { { take } } }).is_stale
  end
  hold_back('a', 'a1 a2')
  same({ is_stale(), is_stale({ is_in_use = true }), hash(keys.controls)[READY] }, { false, false, '1' })
  same({ is_stale(), exists(keys.controls), is_stale() }, { 1, false, false })
end)

test('the lane with the least thread time goes next, by its weight', function()
  local pool = start_pool()
  hold_back('a', 'a1 a2 a3 a4')
  hold_back('b', 'b1 b2 b3 b4')
  charge(pool, 'a', 3500)
  charge(pool, 'b', 4000, 2)
  same({ usage('a'), usage('b') }, { { 3500, 0 }, { 2000, 0 } })
  same(outcome(pool:take_turns(6)), { 'b1 b2 a1 b3 b4 a2', 'more' })
end)

test('a lane that has had its turn goes behind only those that it has passed', function()
  hold_back('a', 'a1 a2 a3')
  hold_back('b', 'b1')
  hold_back('c', 'c1')
  local pool = start_pool()
  charge(pool, 'b', 1000)
  charge(pool, 'c', 3000)
  same(pool:take_turns(5), 'a1 b1 a2 c1 a3')
end)

test('a lane earns nothing for having rested', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  hold_back('b', 'b1')
  pool:take_turns(1, { paused = { a = true, b = true } })
  run('control', { changes = {}, lanes = { 'b' } })
  charge(pool, 'b', 9000)
  run('control', { changes = {}, lanes = { 'a' } })
  same({ usage('a'), words(hash(USAGE).all)[3] }, { { 9000, 0 }, '0' })
end)

test('a lane that is far behind gives several jobs in one turn', function()
  local pool = start_pool()
  hold_back('a', many(9))
  hold_back('b', 'b1 b2')
  charge(pool, 'a', 0, 2)
  charge(pool, 'b', 3500)
  same(select(3, pool:take_turns(5)).turns, { { 'a', 4 }, { 'b', 1 } })
end)

test('a lane that joins starts level with the others, and earns nothing for having been idle', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  hold_back('b', 'b1')
  charge(pool, 'a', 9000)
  charge(pool, 'b', 13000)
  same(clock(), 11000)
  hold_back('c', 'c1')
  same(usage('c'), { 11000, 0 })
end)

test('the clock moves by an even share of the time that is charged, at the heaviest weight', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  hold_back('b', 'b1')
  charge(pool, 'a', 8000, 4)
  same(clock(), 1000)
  charge(pool, 'b', 8000)
  charge(pool, 'gone', 8000)
  same(clock(), 2000)
  charge(pool, 'a', 8000, 4)
  hold_back('c', 'c1')
  same({ clock(), usage('c') }, { 4000, { 4000, 0 } })
end)

test('time for which no other lane was ready is not held against a lane', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  hold_back('b', 'b1')
  pool:take_turns(2)
  charge(pool, 'a', 8000)
  same(clock(), 8000)
end)

test('a take keeps to its bound, its limits and its byte budget', function()
  local pool = start_pool()
  many_lanes(9)
  same(pool:take_turns(9, { most = 2 }), 'j1 j2')
  same(pool:take_turns(9, {}, { budget = 4 }), 'j3 j4')
  local limited = { limits = { { slots = 'slots', concurrency = 2, is_shared = true } } }
  same(outcome(pool:take_turns(9, limited)), { 'j5 j6', { 'limited', 0 } })
  same({ pool:take_turns(0, limited), exists(keys.contenders .. 'slots') }, { '', false })
  same({ pool:take_turns(9, limited), exists(keys.contenders .. 'slots'), waiting() }, { '', true, 3 })
end)

test('a lane keeps its size when the byte budget ends its turn', function()
  hold_back('a', 'a1 a2 a3')
  same({ start_pool():take_turns(9, {}, { budget = 2 }), waiting() }, { 'a1', 2 })
end)

test('one take gives a bounded number of turns', function()
  many_lanes(100)
  local taken, left = start_pool():take_turns(100)
  same({ taken, left }, { table.concat(many(48), ' '), 'more' })
end)

test('a lane whose recorded size is wrong strands no job, and is not asked for ever', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  fill(lane('a'), 'a2 a3')
  same({ pool:take_turns(1), waiting() }, { 'a1', 2 })
  call('DEL', lane('a'))
  same({ outcome(pool:take_turns(1)), waiting() }, { { '', 'nothing' }, 0 })
end)

test('a key that is listed with no lane behind it is dropped', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  pool:take_turns(1, { paused = { a = true } })
  call('ZADD', READY, 0, 'b')
  call('ZADD', RESTING, 0, 'c')
  pool:take_turns(1)
  same({ members(READY), members(RESTING) }, { '', 'a' })
end)

test("a lane's jobs that a command has aside are counted, and go first", function()
  hold_back('a', 'a1 a2 a3')
  set_aside(2, 'a')
  same({ waiting(), (start_pool():take_turns(9)) }, { 3, 'a1 a2 a3' })
end)

test('a paused lane rests, and is woken when its controls change', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  hold_back('b', 'b1')
  same(outcome(pool:take_turns(9, { paused = { a = true } })), { 'b1', { 'limited', 1000 } })
  server.wait(400)
  same(outcome(pool:take_turns(9)), { '', { 'limited', 600 } })
  run('control', { changes = {}, lanes = { 'a' } })
  same(pool:take_turns(9), 'a1')
end)

test('lanes that have rested are woken a few at a time', function()
  local pool, paused = start_pool(), {}
  many_lanes(50)
  for index = 1, 50 do
    paused[string.format('%04d', index)] = true
  end
  pool:take_turns(50, { paused = paused })
  pool:take_turns(50, { paused = paused })
  server.wait(1005)
  same(select(2, pool:take_turns(50)), { 'limited', 1 })
  same(pool:take_turns(50), 'j49 j50')
end)

test('a lane that Redis refuses to read rests, so that the others go on', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  hold_back('b', 'b1')
  server.forbid('LRANGE', lane('a'))
  same(select(2, pool:take_turns(9))[1], 'refused')
  same(outcome(pool:take_turns(9)), { 'b1', { 'limited', 60000 } })
end)

test("a lane at its key's limit rests until one of its jobs ends, or until the next half second", function()
  local pool, take = start_pool(), per_key({ concurrency = 1 }, { exceptions = { b = { concurrency = 2 }, c = {} } })
  for _, key in ipairs({ 'a', 'b', 'c', UNSORTED }) do
    hold_back(key, many(3, function(index) return key:sub(1, 1) .. index end))
  end
  server.wait(100)
  same(select(2, pool:take_turns(20, take)), { 'limited', 400 })
  same({ jobs(lane('a')), jobs(lane('b')), waiting() }, { 'a2 a3', 'b3', 3 })
  same({ exists(keys.slots .. 'b:class:A'), exists(keys.slots .. 'c:class:A') }, { true, false })
  run('control', { changes = {}, lanes = { 'a' } })
  same(members(RESTING), 'a b')
  pool:finish('a1', 'a')
  same(pool:take_turns(20, take), 'a2')
end)

test("a lane at its key's rate rests until a job may start, or a start is refunded", function()
  local pool, take = start_pool(), per_key({ rate = 1, period = 5000 })
  hold_back('a', 'a1 a2 a3')
  same(outcome(pool:take_turns(9, take)), { 'a1', { 'limited', 5000 } })
  local function refund(field)
    local refunds = { { key = keys.starts .. 'a:class:A', field = field } }
    return { refunds = refunds, refunded_lanes = { { name = 'w', lane = 'a' } } }
  end
  pool:exchange(refund('9:' .. lane('a')))
  same(members(RESTING), 'a')
  same(pool:take_turns(9, take, refund(pool:field_of('a1'))), 'a2')
  pool:finish('a2', 'a')
  same(members(RESTING), 'a')
  server.wait(1000)
  run('control', { changes = {}, lanes = { 'a' } })
  same(outcome(pool:take_turns(9, take)), { '', { 'limited', 4000 } })
end)

test("a refund wakes the key's lane in another waitlist, even one that took the last start", function()
  local pool, take = start_pool(), per_key({ rate = 2, period = 5000 })
  local other = with(take, { name = 'v' })
  hold_back('a', 'a1')
  hold_back('a', 'v1 v2', 'v')
  same({ pool:take_turns(1, take), (pool:take_turns(9, other)) }, { 'a1', 'v1' })
  local refunds = { { key = keys.starts .. 'a:class:A', field = pool:field_of('a1') } }
  same(pool:take_turns(1, other, { refunds = refunds, refunded_lanes = { { name = 'v', lane = 'a' } } }), 'v2')
end)

test('no rest is longer than a minute, in case the limit is raised', function()
  hold_back('a', 'a1 a2')
  same(select(2, start_pool():take_turns(9, per_key({ rate = 1, period = DAY }))), { 'limited', 60000 })
end)

test("Redis is not left tracking a key's contenders", function()
  hold_back('a', 'a1')
  start_pool():take_turns(1, per_key({ concurrency = 2 }, { is_shared = true }))
  local key = keys.contenders .. keys.slots .. 'a:class:A'
  same({ server.is_tracked(key), exists(key) }, { false, false })
end)

test("Redis is not left tracking one limit of a key while its other limit is full", function()
  local pool, take = start_pool(), per_key({ concurrency = 1, rate = 1, period = 1000 })
  hold_back('a', 'a1 a2 a3')
  same(pool:take_turns(1, take), 'a1')
  server.wait(1001)
  same({ pool:take_turns(1, take), server.is_tracked(keys.starts .. 'a:class:A') }, { '', false })
  pool:finish('a1', 'a')
  same(pool:take_turns(1, take), 'a2')
  pool:exchange({ done = { pool:field_of('a2') } })
  server.wait(999)
  call('ZADD', RESTING, 0, 'a')
  same({ pool:take_turns(1, take), server.is_tracked(keys.slots .. 'a:class:A') }, { '', false })
end)

test("a key's slot is not kept idle for the pool's other waitlist", function()
  local pool, take = start_pool(), per_key({ concurrency = 1 }, { is_shared = true })
  hold_back('a', 'a1 a2')
  hold_back('a', 'other', 'v')
  same({ pool:take_turns(1, take), (pool:take_turns(1, with(take, { name = 'v' }))) }, { 'a1', '' })
  same(exists(keys.contenders .. keys.slots .. 'a:class:A'), true)
  pool:finish('a1', 'a')
  same(pool:take_turns(1, take), 'a2')
end)

-- sidekiq-throttled

local JUDGED = { await_verdicts = true }

local function verdict(more)
  return { verdicts = { with({ name = 'w', lane = 'a' }, more) } }
end

local function hand_back(pool, job, args)
  local to = { kind = 'lane', name = 'w', lane = 'a', is_first = true }
  local step = { step = 'one', from = { kind = 'held', field = pool:field_of(job) }, to = to }
  pool:exchange(with({ moves = { step } }, args))
end

test('a throttled lane gives one job for each verdict', function()
  local pool = start_pool()
  hold_back('a', 'a1 a2 a3')
  same(outcome(pool:take_turns(9, JUDGED)), { 'a1', { 'limited', 5000 } })
  same(pool:take_turns(9, JUDGED, verdict()), 'a2')
  hand_back(pool, 'a2')
  same(pool:take_turns(9, JUDGED), 'a2')
end)

test('a job that moves to another lane leaves its own waiting for the verdict', function()
  local pool = start_pool()
  hold_back('a', 'a1 a2')
  pool:take_turns(1, JUDGED)
  local to = { kind = 'lane', name = 'w', lane = 'b' }
  pool:exchange({ moves = { { step = 'one', from = { kind = 'held', field = pool:field_of('a1') }, to = to } } })
  same({ members(READY), members(RESTING) }, { 'b', 'a' })
  hold_back('b', 'b1')
  pool:take_turns(1)
  pool:finish('a1', 'b')
  same(members(READY), 'b')
end)

test('a refused job goes back, and its lane rests for as long as the gem says', function()
  local pool = start_pool()
  hold_back('a', 'a1 a2')
  pool:take_turns(1, JUDGED)
  hand_back(pool, 'a1', verdict({ is_refused = true }))
  same({ outcome(pool:take_turns(9, JUDGED)), jobs(lane('a')) }, { { '', { 'limited', 500 } }, 'a1 a2' })
  server.wait(500)
  pool:take_turns(1, JUDGED)
  hand_back(pool, 'a1', verdict({ is_refused = true, wait = 3000 }))
  same(outcome(pool:take_turns(9, JUDGED)), { '', { 'limited', 3000 } })
end)

for _, wait in ipairs({ false, 3000 }) do
  test('the end of a job outdates a refusal, unless that gives a time', function()
    local pool = start_pool()
    hold_back('a', 'a1 a2 a3 a4')
    pool:take_turns(2)
    pool:take_turns(1, JUDGED)
    pool:finish('a1', 'a')
    pool:finish('a2', 'a')
    same(members(RESTING), 'a')
    hand_back(pool, 'a3', verdict({ is_refused = true, wait = wait }))
    same(pool:take_turns(9, JUDGED), wait and '' or 'a3')
  end)
end

test("a refused job goes behind the crashed jobs that still have the gem's slots", function()
  local pool = start_pool()
  hold_back('a', 'a1 "posse_crash"1 "posse_crash"2 a2')
  pool:take_turns(1, JUDGED)
  hand_back(pool, 'a1')
  same(jobs(lane('a')), 'a1 "posse_crash"1 "posse_crash"2 a2')
  pool:take_turns(1, JUDGED)
  hand_back(pool, 'a1', verdict({ is_refused = true }))
  same(jobs(lane('a')), '"posse_crash"1 "posse_crash"2 a1 a2')
end)

test('crashed jobs keep their order when they come back together with a verdict', function()
  local pool = start_pool()
  hold_back('a', '"posse_crash"1 "posse_crash"2')
  pool:take_turns(1, JUDGED)
  hand_back(pool, '"posse_crash"1', verdict({ is_refused = false }))
  same(jobs(lane('a')), '"posse_crash"1 "posse_crash"2')
end)

test('idle pools hear of a job that joins a lane at rest, and of no other change to it', function()
  local pool = start_pool()
  hold_back('a', 'a1')
  pool:take_turns(1, JUDGED)
  server.has_changed(READY)
  hold_back('a', 'a2')
  same({ server.has_changed(READY), members(READY) }, { true, '' })
  hold_back('a', 'a3')
  same(server.has_changed(READY), false)
end)
