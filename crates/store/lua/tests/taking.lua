-- Taking jobs from queues and from sorted sets, and settling them.

local function sized(size)
  return string.rep('x', size)
end

test('a pool holds the jobs that it takes, and hears whether more are left', function()
  local pool = start_pool()
  fill('queue:q', 'a b c')
  local taken, left, result = pool:take(2)
  same({ taken, left, result.is_reserved }, { 'a b', 'more', false })
  same(hash(pool.held), { ['1:queue:q'] = 'a', ['2:queue:q'] = 'b' })
  taken, left = pool:take(2)
  same({ taken, left, pool:field_of('c') }, { 'c', 'nothing', '3:queue:q' })
end)

test('a take of thousands keeps their order, and all can be settled at once', function()
  local pool, all = start_pool(), many(2001)
  fill('queue:q', all)
  same(pool:take(2001), table.concat(all, ' '))
  pool:exchange({ done = many(2001, function(id) return id .. ':queue:q' end) })
  same(exists(pool.held), false)
end)

test('what one take leaves of its share goes to the next, and a refusal holds up no other', function()
  local pool = start_pool()
  fill('queue:a', 'a1')
  call('HSET', 'queue:b', 'not', 'a list')
  fill('queue:c', 'c1 c2 c3 c4')
  local takes = many(3, function(index)
    return { kind = 'queue', key = 'queue:' .. words('a b c')[index], share = index == 1 and 3 or index - 2 }
  end)
  local fetched = pool:exchange({ fetches = { takes } }).fetched
  same({ fetched[1].jobs, fetched[2].jobs, fetched[3].jobs }, { { 'a1' }, {}, { 'c1', 'c2', 'c3' } })
  same(fetched[2].left[1], 'refused')
  same(string.match(fetched[2].left[2], '^WRONGTYPE.*; the command was (.*)'), 'LRANGE queue:b')
  same(pool:field_of('c3'), '4:queue:c')
end)

test('taking stops at the job that passes the byte budget, and loses none', function()
  local pool = start_pool()
  fill('queue:q', 'aaa bbb ccc ddd eee fff')
  same(pool:take(9, {}, { budget = 6 }), 'aaa bbb')
  same(pool:take(9, {}, { budget = 0 }), '')
  same(pool:take(9, { budget = 4 }), 'ccc ddd')
  same(jobs('queue:q'), 'eee fff')
end)

test("a take's own budget comes out of the pool's, and leaves the rest for later takes", function()
  local pool = start_pool()
  fill('queue:q', 'aa bb cc dd ee ff gg')
  local take = { kind = 'queue', key = 'queue:q', share = 9 }
  local fetched = pool:exchange({ budget = 8, fetches = { { with(take, { budget = 2 }), take } } }).fetched
  same({ fetched[1].jobs, fetched[2].jobs }, { { 'aa' }, { 'bb', 'cc', 'dd' } })
  same(pool:take(9, { budget = 100 }, { budget = 2 }), 'ee')
end)

test('a job that is too large goes to dead, or is held if dead refuses it', function()
  local pool, huge = start_pool(), sized(5001)
  local fetches = { { { kind = 'queue', key = 'queue:q', share = 3, may_be_large = true } } }
  fill('queue:q', { huge, 'a' })
  local reply = pool:exchange({ fetches = fetches })
  same({ reply.oversized, reply.fetched[1].jobs, members(keys.dead) }, { 1, { 'a' }, huge })
  same(call('KEYS', '*'), { keys.dead, keys.fences, pool.held, keys.leases })

  server.forbid('ZADD', keys.dead)
  fill('queue:q', { huge })
  reply = pool:exchange({ fetches = fetches })
  same({ reply.oversized, reply.fetched[1].jobs }, { 0, { huge } })
end)

test('a large job is held in a key of its own, and so are those behind it', function()
  local pool, first, second = start_pool(), sized(1000), sized(5000)
  fill('queue:q', { first, second, 'a', 'b', 'c' })
  same(pool:take(4, { may_be_large = true }), 'LARGE LARGE a b')
  same(hash(pool.held), { ['1+:queue:q'] = '', ['2+:queue:q'] = '', ['3:queue:q'] = 'a', ['4:queue:q'] = 'b' })
  same({ jobs(pool.large .. 1), jobs(pool.large .. 2), jobs('queue:q') }, { first, second, 'c' })
  same(exists(pool.large .. 3), false)
  pool:exchange({ done = { '1+:queue:q' }, done_large = { pool.large .. 1 } })
  same({ exists(pool.large .. 1), exists(pool.large .. 2) }, { false, true })
end)

test('large jobs count towards the byte budget', function()
  fill('queue:q', { sized(1000), sized(1000), sized(1000) })
  same(start_pool():take(9, { may_be_large = true }, { budget = 2000 }), 'LARGE LARGE')
end)

test('once a large job has been read, the later ones are not', function()
  local pool, all = start_pool(), many(130)
  all[127], all[129], all[130] = sized(1000), sized(1000), sized(1000)
  fill('queue:q', all)
  local _, _, result = pool:take(130)
  same({ #result.jobs[127], result.jobs[129], result.jobs[130] }, { 1000, false, false })
end)

for _, command in ipairs({ 'SORT', 'MEMORY' }) do
  test('a large job is held like any other where ' .. command .. ' is forbidden', function()
    local pool = start_pool()
    fill('queue:q', { sized(1000) })
    server.forbid(command, '')
    same({ pool:take(1, { may_be_large = true }), exists(pool.large .. 1) }, { sized(1000), false })
  end)
end

test('jobs that cannot be removed from their queue are not held too', function()
  local pool = start_pool()
  fill('queue:q', { sized(1000), 'a' })
  server.forbid('LTRIM', 'queue:')
  local taken, left = pool:take(2, { may_be_large = true })
  same({ taken, left[1], exists(pool.held), exists(pool.large .. 1) }, { '', 'refused', false, false })
end)

test('the jobs that a command has set aside are taken first', function()
  local pool = start_pool()
  fill('queue:q', 'a b c d')
  set_aside(2)
  same(pool:take(3), 'a b c')
  set_aside(1)
  same(select(2, pool:take(0)), 'more')
  same({ pool:take(1), (select(2, pool:take(1))) }, { 'd', 'nothing' })
end)

test('a pool that takes a job which it may hold back has the queue to itself until it has sorted that', function()
  local first, second, take = start_pool('first'), start_pool('second'), { holdable = { 'Other', 'A.B' } }
  fill('queue:q', 'AxB A.B1 A.B2 A.B3 A.B4')
  same(select(3, first:take(1, take)).is_reserved, false)
  same(select(3, second:take(1, take)).is_reserved, 1)
  same(select(2, first:take(1, take)), { 'limited', 20 })
  first:exchange({ sorted = { 'queue:q' } })
  same({ first:take(1, take), (second:take(1, take)) }, { '', 'A.B2' })
  second:exchange({ sorted = { 'queue:q' } })
  same(first:take(1, take), 'A.B3')
  server.wait(2001)
  same(second:take(1, take), 'A.B4')
end)

test('a large job reserves its queue, because nobody has seen its class', function()
  fill('queue:q', { sized(1000) })
  same(select(3, start_pool():take(1, { holdable = { 'A' }, may_be_large = true })).is_reserved, 1)
end)

test('only a short queue is sorted while Redis is crowded', function()
  local pool, take = start_pool(), { crowded_from = 0.8 }
  fill('queue:q', many(11))
  server.use_memory(80)
  same(pool:take(2, take), 'j1 j2')
  server.use_memory(81)
  same({ select(2, pool:take(1, take)), (pool:take(1)) }, { 'crowded', 'j3' })
  same(pool:take(1, take), 'j4')
end)

test('a Redis that will not say how full it is counts as empty', function()
  fill('queue:q', many(9))
  server.use_memory(99)
  server.forbid('INFO', '')
  same(start_pool():take(1, { crowded_from = 0.8 }), 'j1')
end)

test('an exchange with the wrong fence does nothing', function()
  local pool = start_pool()
  fill('queue:q', 'a')
  pool:take(1)
  same(pool:exchange({ fence = '1/0/30000', done = { '1:queue:q' } }), false)
  same(exists(pool.held), true)
end)

test('an exchange is recorded only if it changes something', function()
  local pool = start_pool()
  local function is_recorded(changes)
    local fetches = { { { kind = 'queue', key = 'queue:q', share = 1 } } }
    local reply = pool:exchange({ changes = changes, fetches = fetches })
    return { reply.is_recorded, call('HGET', keys.fences, 'p') }
  end
  same(is_recorded(false), { false, '1/0/30000' })
  same(is_recorded(true), { 1, '1/2/30000' })
  fill('queue:q', 'a')
  same(is_recorded(false), { 1, '1/3/30000' })
end)

test('a pool that does not know the controls takes nothing', function()
  local pool = start_pool()
  fill('queue:q', 'a')
  same(pool:exchange({}), {
    is_recorded = 1, is_stale = false, moved = {}, fetched = {}, oversized = 0, callback_queues = {}, notices = {},
  })
  local reply = pool:exchange({ controls = 'old', fetches = { { { kind = 'queue', key = 'queue:q', share = 1 } } } })
  same({ reply.is_stale, reply.fetched, jobs('queue:q') }, { 1, {}, 'a' })
end)

test('a full Redis still hands out its jobs', function()
  local pool = start_pool()
  fill('queue:q', 'a')
  server.use_memory(100)
  same(pool:take(1), 'a')
end)

test('due jobs are held with their times, up to the byte budget', function()
  local pool, take = start_pool(), { kind = 'set', key = keys.schedule }
  call('ZADD', keys.schedule, 97, 'aa', 98, 'bb', 99, 'cc', 100, 'dd', 101, 'ee')
  local fetched = pool:exchange({ budget = 3, fetches = { { with(take, { share = 9 }), with(take, { share = 0 }) } } })
  same({ fetched.fetched[1].due_at, fetched.fetched[2].jobs }, { { '97', '98' }, {} })
  same(hash(pool.held), { ['1:schedule'] = 'aa', ['2:schedule'] = 'bb' })
  same({ pool:take(9, take), members(keys.schedule) }, { 'cc dd', 'ee' })
end)

test('due jobs are read within a count and a budget, and a broken set holds up no other', function()
  local function read(args)
    local found = run('read_due', with({ sets = { 'broken', 'retry' }, now = 6, count = 9, budget = 99 }, args))
    same(string.sub(named(found[1]).refusal, 1, 9), 'WRONGTYPE')
    return named(found[2])
  end
  call('HSET', 'broken', 'not', 'a set')
  call('ZADD', 'retry', 1, 'a', 2, 'bbbb', 3, 'c', 4, 'd', 5, 'e', 6, 'f', 7, 'g')
  same(read(), { jobs = words('a bbbb c d e f'), times = {}, refusal = false })
  same(read({ count = 3, wants_times = true }), { jobs = words('a bbbb c'), times = words('1 2 3'), refusal = false })
  same(read({ budget = 5 }).jobs, words('a bbbb'))
  same(read({ budget = 7, wants_times = true }).jobs, words('a bbbb c d'))
end)

test('a job that Redis has forgotten is held again, and its copy is removed', function()
  local pool, lock = start_pool(), { digest = 'd', jid = 'a', ttl = 500 }
  fill('queue:q', 'x a large y')
  call('ZADD', keys.schedule, 1, 'due')
  fill(pool.large .. 2, 'stale')
  local lists, twins = { 'queue:none', 'queue:q' }, with(lock, { jid = 'b' })
  pool:exchange({ write_backs = {
    { field = '1:queue:q', payload = payload('a'), lists = lists, limits = { { slots = 's' } }, lock = lock },
    { field = '2+:queue:q', payload = payload('large'), lists = lists, limits = {}, large = pool.large .. 2 },
    { field = '3:schedule', payload = payload('due'), set = keys.schedule, limits = {}, lock = twins },
  } })
  same(hash(pool.held), { ['1:queue:q'] = 'a', ['2+:queue:q'] = '', ['3:schedule'] = 'due' })
  same({ jobs('queue:q'), jobs(pool.large .. 2), members(keys.schedule) }, { 'x y', 'large', '' })
  same({ call('HLEN', 's'), hash(keys.lock .. 'd') }, { 1, { jid = 'a' } })
end)

test('a lane counts a job that is written back as held, once', function()
  local pool = start_pool()
  hold_back('a', 'a1 a2')
  for _ = 1, 2 do
    pool:exchange({
      write_backs = { { field = '1:' .. lane('a'), payload = payload('a1'), lists = { lane('a') }, limits = {} } },
    })
    same({ waiting(), jobs(lane('a')), words(hash(keys.usage .. 'w').a)[2] }, { 1, 'a2', '1' })
  end
end)
