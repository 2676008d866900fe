-- Heartbeats, leases, and what becomes of a pool that has gone.

local function beat(identity, args)
  local reply = run('beat', with({
    identity = identity, lease = 30000, processed = 0, failed = 0, day = 'today', process = { 'busy', '0' }, work = {},
    has_unlisted = false,
  }, args))
  return reply and named(reply)
end

local function revoke(pool, is_certain)
  return run('revoke', { identity = pool.identity, held = pool.held, is_certain = is_certain })
end

local function resume(pool, connection)
  local reply = run('resume', { identity = pool.identity, held = pool.held, connection = connection, lease = 30000 })
  return reply and named(reply)
end

local function forget(pool)
  return run('forget', { identity = pool.identity, held = pool.held, host_slot = 'host' })
end

-- Lets time pass while another pool beats.
local function outlive(seconds)
  for _ = 1, seconds / 10 do
    beat('witness')
    server.wait(10000)
  end
end

test("a beat writes what Sidekiq's API reads", function()
  local work = { { id = 't1', payload = payload('a') }, { id = 't2', payload = payload('b') } }
  local reply = beat('p', { processed = 3, work = work })
  same(reply, { signal = false, lacks_unlisted = false, lapsed = {}, has_stray_jobs = false, refusal = false })
  same({ hash('p'), hash('p:work') }, { { busy = '0' }, { t1 = 'a', t2 = 'b' } })
  same(hash('p:workers'), hash('p:work'))
  same({ call('PTTL', 'p'), call('SMEMBERS', keys.processes), exists(keys.failed) }, { 60000, { 'p' }, false })
  server.use_memory(100)
  beat('p', { processed = 2, failed = 1 })
  same({ call('GET', keys.processed), call('GET', keys.processed .. ':today') }, { '5', '5' })
  same(call('GET', keys.failed), '1')
  same({ call('PTTL', keys.processed .. ':today'), exists('p:work') }, { 5 * 365 * DAY, false })
end)

test('a beat brings signals, and says when the list of queues must be written again', function()
  fill('p-signals', 'TSTP TERM')
  same({ beat('p').signal, beat('p', { has_unlisted = true }).lacks_unlisted }, { 'TSTP', 1 })
  same(beat('p', { has_unlisted = true, process = { 'posse_queues', 'a' } }).lacks_unlisted, false)
end)

test('a lease is renewed even if the heartbeat cannot be shown', function()
  fill('p', 'not a hash')
  local reply = beat('p')
  same({ string.sub(reply.refusal, 1, 9), reply.signal, reply.lacks_unlisted }, { 'WRONGTYPE', false, false })
  same(score(keys.leases, 'p') - now(), 30000)
end)

test('a beat finds jobs that a dead command has left aside', function()
  fill('queue:q', 'a')
  run('turn', { token = 't', lasts = 1000 })
  set_aside(1)
  same(beat('p').has_stray_jobs, false)
  server.wait(1001)
  same(beat('p').has_stray_jobs, 1)
end)

test('a lease lapses while others beat, but not while nobody can', function()
  start_pool()
  beat('witness')
  same(call('PTTL', keys.pulse), 15000)
  server.wait(40000)
  same({ beat('witness').lapsed, score(keys.leases, 'p') - now() }, { {}, 30000 })
  outlive(30)
  same(beat('witness').lapsed, { 'p' })
end)

test('a pool with a short lease does not shorten the pulse', function()
  beat('p')
  beat('brief', { lease = 10000 })
  same(call('PTTL', keys.pulse), 15000)
end)

test('a pool is revoked only once its lease has run out, and then stays shut out for a week', function()
  local pool, later = start_pool(), start_pool('later')
  call('HSET', pool.held, '1:queue:q', 'a')
  same({ revoke(pool), revoke({ identity = 'unknown', held = 'none' }) }, { false, false })
  server.wait(30000)
  server.use_memory(100)
  same({ revoke(pool), call('HEXISTS', keys.fences, 'p') }, { { '1:queue:q' }, 0 })
  same({ beat('p'), resume(pool, 2), call('PTTL', keys.revoked) }, { false, false, 7 * DAY })
  server.wait(6 * DAY)
  revoke(later)
  same(members(keys.revoked), 'p later')
  server.wait(DAY)
  revoke(later)
  same(members(keys.revoked), 'later')
  revoke(later, true)
  same(members(keys.revoked), '')
end)

test("a pool that is known to have ended loses its lease at once", function()
  local pool = start_pool()
  same({ revoke(pool, true), beat('witness').lapsed }, { {}, { 'p' } })
end)

test('a new connection shuts out the old one, and hears what the pool holds', function()
  local pool = start_pool()
  fill('queue:q', 'a')
  pool:take(1)
  server.wait(5000)
  server.use_memory(100)
  same(resume(pool, 3), { exchange = '1', fields = { '1:queue:q' } })
  resume(pool, 2)
  same({ call('HGET', keys.fences, 'p'), score(keys.leases, 'p') - now() }, { '3/1/30000', 30000 })
end)

test('a pool is forgotten only when it holds nothing, and the last leaves no key of its own', function()
  local pool, other = start_pool(), start_pool('other')
  fill('queue:q', 'a')
  pool:take(1, { limits = { { slots = 'host', concurrency = 1 } } })
  beat('p', { work = { { id = 't', payload = payload('a') } } })
  fill('p-signals', 'TERM')
  same({ forget(pool), forget(other), exists(keys.pulse) }, { false, 1, true })
  call('DEL', pool.held)
  same({ forget(pool), call('KEYS', '*') }, { 1, {} })
end)

test("a pool's jobs are read up to a byte budget", function()
  call('HSET', 'held', '1', 'aa', '3+', '', '4', 'dd')
  fill('own', 'cc')
  local wanted = many(4, function(id) return { kind = 'held', key = 'held', field = tostring(id) } end)
  wanted[3].large = 'own'
  same(run('read_held', { jobs = wanted, budget = 4 }), { 'aa', false, 'cc' })
end)
