-- The limits of classes and queues, and sidekiq-limit_fetch's.

local function under(limit, more)
  return with({ limits = { with({ slots = 'slots', starts = 'starts', is_shared = true }, limit) } }, more)
end

local function from(queue, take)
  return with(take, { key = 'queue:' .. queue })
end

local function outcome(...)
  local taken, left = ...
  return { taken, left }
end

test('a concurrency limit counts the jobs that all pools hold, however those are let go', function()
  local first, second, take = start_pool('first'), start_pool('second'), under({ concurrency = 3 })
  fill('queue:q', 'a b c d e f')
  same(outcome(first:take(2, take)), { 'a b', 'more' })
  same(outcome(second:take(2, take)), { 'c', { 'limited', 0 } })
  call('DEL', first.held)
  same(outcome(second:take(9, take)), { 'd e', { 'limited', 0 } })
  same(call('HLEN', 'slots'), 3)
end)

test('slots lapse a week after their last use', function()
  local pool, take = start_pool(), under({ concurrency = 1 })
  fill('queue:q', 'a b')
  pool:take(1, take)
  server.wait(3 * DAY)
  pool:take(1, take)
  same(call('PTTL', 'slots'), 4 * DAY)
  server.wait(DAY)
  pool:take(1, take)
  same(call('PTTL', 'slots'), 7 * DAY)
end)

test('a running job can be counted against a new limit, and its slot freed', function()
  local pool, slots = start_pool(), { { key = 'slots', field = '1:queue:q' } }
  fill('queue:q', 'a b')
  pool:take(1)
  same(pool:take(1, under({ concurrency = 1 }), { new_slots = slots }), '')
  pool:exchange({ freed = slots })
  same(exists('slots'), false)
  pool:exchange({ new_slots = slots })
  server.use_memory(100)
  run('free_slots', { held = pool.held, slots = slots })
  same(exists('slots'), false)
end)

test('a rate says how long it is until one more job may start', function()
  local pool, take = start_pool(), under({ rate = 2, period = 1000 })
  fill('queue:q', 'a b c d e')
  same(outcome(pool:take(1, take)), { 'a', 'more' })
  server.wait(300)
  same(outcome(pool:take(9, take)), { 'b', 'more' })
  same(outcome(pool:take(9, take)), { '', { 'limited', 700 } })
  same(call('PTTL', 'starts'), 1000)
  same(outcome(pool:take(9, under({ rate = 1, period = 1000 }))), { '', { 'limited', 1000 } })
  server.wait(700)
  same(pool:take(9, take), 'c')
  same(pool:take(9, take, { refunds = { { key = 'starts', field = pool:field_of('c') } } }), 'd')
end)

test('the tightest of several limits decides', function()
  local pool = start_pool()
  local take = { limits = {
    { slots = 's1', starts = 't1', rate = 2, period = 5000, concurrency = 9 },
    { slots = 's2', starts = 't2', rate = 3, period = 1000, concurrency = 2 },
    { slots = 's3', concurrency = 4 },
  } }
  fill('queue:q', 'a b c d e')
  same(pool:take(9, take), 'a b')
  same(outcome(pool:take(9, take)), { '', { 'limited', 5000 } })
end)

-- Queues a and b share one slot, which the pool's job from a has. Queue b has been refused.
local function contend(pool, other, take_a, take_b)
  fill('queue:a', 'a1 a2 a3')
  fill('queue:b', 'b1 b2 b3')
  same({ pool:take(1, from('a', take_a)), (other:take(1, from('b', take_b or take_a))) }, { 'a1', '' })
end

local function refill(pool, job, queue, take)
  return (pool:take(1, from(queue, take), { done = { pool:field_of(job) } }))
end

test("a freed slot goes to the pool's list that has waited for it", function()
  local pool, take = start_pool(), under({ concurrency = 1 })
  contend(pool, pool, take)
  same(refill(pool, 'a1', 'a', take), '')
  server.wait(10)
  same(pool:take(1, from('b', take)), 'b1')
  same({ refill(pool, 'b1', 'b', take), (pool:take(1, from('a', take))) }, { '', 'a2' })
end)

test("a list that gives way to another of its pool's is asked again soon, in case that one cannot start", function()
  local pool, take = start_pool(), under({ concurrency = 1 })
  contend(pool, pool, take)
  same(outcome(pool:take(1, from('a', take), { done = { pool:field_of('a1') } })), { '', { 'limited', 20 } })
end)

test('of two lists that were refused, the earlier goes first', function()
  local pool, take = start_pool(), under({ concurrency = 1 })
  contend(pool, pool, take)
  server.wait(10)
  pool:take(1, from('a', take))
  server.wait(10)
  pool:take(1, from('b', take))
  same({ refill(pool, 'a1', 'a', take), (pool:take(1, from('b', take))) }, { '', 'b1' })
end)

test("a slot is kept for another pool's list only once that has waited a second", function()
  local pool, other, take = start_pool(), start_pool('other'), under({ concurrency = 1 })
  contend(pool, other, take)
  server.wait(500)
  same({ refill(pool, 'a1', 'a', take), (other:take(1, from('b', take))) }, { 'a2', '' })
  server.wait(500)
  same({ refill(pool, 'a2', 'a', take), (other:take(1, from('b', take))) }, { '', 'b1' })
end)

test('a list stops contending when nobody asks after it', function()
  local pool, take = start_pool(), under({ concurrency = 1 })
  contend(pool, pool, take)
  same(call('PTTL', keys.contenders .. 'slots'), 750)
  server.wait(750)
  same(refill(pool, 'a1', 'a', take), '')
  server.wait(1)
  same({ pool:take(1, from('a', take)), exists(keys.contenders .. 'slots') }, { 'a2', false })
end)

test('a list that waits for a rate contends until that wait is over', function()
  local pool, take = start_pool(), under({ rate = 1, period = 5000 })
  contend(pool, pool, take)
  same(call('PTTL', keys.contenders .. 'slots'), 5750)
  server.wait(5001)
  same({ pool:take(1, from('a', take)), (pool:take(1, from('b', take))) }, { '', 'b1' })
end)

test('an empty list does not contend, nor one for which the pool has no room', function()
  local pool, take = start_pool(), under({ concurrency = 1 })
  fill('queue:a', 'a1 a2')
  fill('queue:b', 'b1')
  pool:take(1, from('a', take))
  pool:take(0, from('b', take))
  pool:take(1, from('empty', take))
  same(refill(pool, 'a1', 'a', take), 'a2')
end)

test('no list contends for a limit that is not shared', function()
  local pool, take = start_pool(), under({ concurrency = 1, is_shared = false })
  contend(pool, pool, take)
  same(refill(pool, 'a1', 'a', take), 'a2')
end)

local function ranked(order, position)
  return under({ concurrency = 1 }, { rank = { order = order, position = position } })
end

test('under a limit, a strict order still decides between its queues', function()
  local pool, first, second = start_pool(), ranked('f0', 0), ranked('f0', 1)
  contend(pool, pool, first, second)
  server.wait(10)
  pool:take(1, from('a', first))
  same({ refill(pool, 'a1', 'b', second), (pool:take(1, from('a', first))) }, { '', 'a2' })
  same(refill(pool, 'a2', 'a', first), 'a3')
end)

test('queues that are in different orders take turns', function()
  local pool, first = start_pool(), ranked('f0', 0)
  contend(pool, pool, first, ranked('f1', 1))
  same(refill(pool, 'a1', 'a', first), '')
end)

local function gem_key(name, queue)
  return keys.limit_fetch .. name .. ':' .. (queue or 'q')
end

local function set(name, queue, value)
  call('SET', gem_key(name, queue), value, 'PX', DAY)
end

local function with_gem(queue, earlier)
  local limit_fetch = { queue = queue, earlier = earlier or {} }
  return from(queue, under({ slots = keys.slots .. 'all:queue:' .. queue, limit_fetch = limit_fetch }))
end

test("limit_fetch's limit is shared with plain Sidekiq, which sees the pools' jobs", function()
  local pool, slot = start_pool(), keys.slots .. 'all:queue:q'
  fill('queue:q', 'a b c d e')
  set('limit', 'q', 4)
  fill(gem_key('probed'), 'sidekiq')
  same({ pool:take(2, with_gem('q')), (pool:take(9, with_gem('q'))) }, { 'a b', 'c' })
  same(jobs(gem_key('probed')), 'posse-pools posse-pools posse-pools sidekiq')
  same(jobs(gem_key('busy')), 'posse-pools posse-pools posse-pools')
  pool:exchange({ freed = { { key = slot, field = '1:queue:q' } } })
  same(jobs(gem_key('busy')), 'posse-pools posse-pools')
  run('free_slots', { held = pool.held, slots = { { key = slot, field = '2:queue:q' } } })
  same(jobs(gem_key('busy')), 'posse-pools')
end)

test("an app without limit_fetch gets none of that gem's keys", function()
  local pool, slot = start_pool(), keys.slots .. 'all:queue:q'
  fill('queue:q', 'a b')
  pool:take(2, under({ slots = slot, concurrency = 2 }))
  pool:exchange({ freed = { { key = slot, field = '1:queue:q' } } })
  same(exists(gem_key('busy')), false)
end)

test("limit_fetch's limit for each process counts only the pool's own jobs", function()
  local pool, other = start_pool(), start_pool('other')
  fill('queue:q', 'a b c d e f')
  same(other:take(1, with_gem('q')), 'a')
  set('process_limit', 'q', 2)
  same({ pool:take(9, with_gem('q')), (pool:take(9, with_gem('q'))) }, { 'b c', '' })
  set('pause', 'q', 'true')
  same(other:take(9, with_gem('q')), '')
end)

test('a busy queue that limit_fetch calls blocking holds up the later ones, other than those it names', function()
  local pool = start_pool()
  for _, queue in ipairs({ 'top', 'q', 'a.b', 'axb' }) do
    fill('queue:' .. queue, 'x y z')
  end
  pool:take(1, with_gem('top'))
  same(pool:take(1, with_gem('q', { 'top' })), 'x')
  set('block', 'top', 'other,axb')
  same(pool:take(1, with_gem('axb', { 'top' })), 'x')
  same(pool:take(1, with_gem('a.b', { 'top' })), '')
  same(pool:take(1, with_gem('q', { 'top' }), { done = { '1:queue:top' } }), 'y')
end)
