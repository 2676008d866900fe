-- Listing and counting jobs, for commands, metrics and the gem.

local function page(key, count, last, seen, last_score)
  local args = { key = key, is_sorted = key == keys.schedule, count = count, seen = seen, score = last_score }
  local reply = named(run('page', with(args, { last = last and payload(last) })))
  return { reply.seen, table.concat(reply.jobs, ' '), table.concat(reply.scores, ' ') }
end

local function enqueued(seconds)
  return '{"enqueued_at":' .. seconds .. '}'
end

local function survey(args, asked)
  args = with({ waitlists = { with({ name = 'w', paused = {} }, asked) }, longest = 0, budget = 1e6 }, args)
  local found = run('survey_waitlists', args)
  return named(found[1]), #found
end

test("a list's next page follows the last job that was seen, wherever that has moved to", function()
  fill('queue:q', 'a b c d e f g h')
  same({ page('queue:q', 3), page('queue:q', 3, 'c', 3) }, { { 0, 'a b c', '' }, { 3, 'd e f', '' } })
  call('RPOP', 'queue:q')
  same(page('queue:q', 2, 'c', 3), { 2, 'd e', '' })
  call('RPUSH', 'queue:q', unpack(many(17)))
  same(page('queue:q', 2, 'c', 3), { 19, 'd e', '' })
  same(page('queue:q', 2, 'gone', 3), { 0, 'j17 j16', '' })
end)

test('the search for the last job that was seen is bounded', function()
  fill('queue:q', many(300))
  same(page('queue:q', 1, 'gone', 250), { 58, 'j59', '' })
end)

test("a set's next page follows the last job that was seen, or its score", function()
  call('ZADD', keys.schedule, 1, 'a', 2, 'b', 2, 'c', 3, 'd', 4, 'e')
  same(page(keys.schedule, 2), { 0, 'a b', '1 2' })
  same(page(keys.schedule, 2, 'b', 9, '2'), { 2, 'c d', '2 3' })
  same(page(keys.schedule, 2, 'gone', 9, '2'), { 1, 'b c', '2 2' })
end)

test('short lists are read whole, up to a count', function()
  fill('a', 'a1 a2')
  fill('b', 'b1')
  fill('c', 'c1')
  same(run('read_lists', { lists = words('a none b c'), count = 3 }), { { 'a1', 'a2' }, {}, { 'b1' } })
end)

test('a sample of a list stops at its byte budget', function()
  fill('list', 'aa bb cc')
  same(run('sample', { key = 'list', positions = { -1, 7, 0, 1 }, budget = 4 }), { 'aa', false, 'cc' })
end)

test("a queue has waited for as long as its next job, in either of Sidekiq's units", function()
  local function of(job)
    call('DEL', 'queue:q')
    fill('queue:q', { job, enqueued(9) })
    return named(run('survey_queues', { queues = { 'queue:q' }, budget = 99 })[1])
  end
  same(of(enqueued(1.5)), { size = 2, since = '1.500000', is_mistyped = false })
  same(of(enqueued('100000000000')).since, '100000000.000000')
  same(of('{"created_at":3}').since, '3.000000')
  same({ of('{').since, of('7').since, of('{}').since }, { false, false, false })
  of(enqueued(2))
  set_aside(1)
  local found = named(run('survey_queues', { queues = { 'queue:q' }, budget = 99 })[1])
  same({ found.size, found.since }, { 2, '2.000000' })
end)

test('a survey of queues names those that are not lists, and stops at its byte budget', function()
  call('HSET', 'hash', 'not', 'a list')
  fill('a', 'aa')
  server.forbid('LLEN', 'shut')
  local found = run('survey_queues', { queues = words('hash shut none a a a'), budget = 2 })
  same(#found, 5)
  same(named(found[1]), { size = 0, since = false, is_mistyped = 1 })
  local empty = { size = 0, since = false, is_mistyped = false }
  same({ named(found[2]), named(found[3]) }, { empty, empty })
end)

test('a survey of a waitlist counts its jobs, finds the oldest, and describes the longest lanes', function()
  hold_back('a', { enqueued(9), enqueued(1), enqueued(2), enqueued(3) })
  hold_back('b', { enqueued(5), 'b2' })
  hold_back('c', 'c1')
  hold_back(UNSORTED, { enqueued(4), 'f2', 'f3', 'f4', 'f5' })
  local pool, paused = start_pool(), { a = true, none = true }
  pool:take_turns(1)
  pool:exchange({ verdicts = { { name = 'w', lane = 'a', is_refused = true } } })
  local found = survey({ longest = 2 }, { paused = paused })
  found.longest = { named(found.longest[1]), named(found.longest[2]), found.longest[3] }
  same(found, {
    size = 11, resting = 3, unsorted = 5, paused = 3, keys = 4, ready_keys = 3,
    since = '1.000000', unpaused_since = '4.000000', is_sampled = false,
    longest = {
      { key = 'a', size = 3, held = 1, is_resting = 1, next = enqueued(1) },
      { key = 'b', size = 2, held = 0, is_resting = false, next = enqueued(5) },
    },
  })
end)

test('of many lanes a survey looks at a sample, each once, and says so', function()
  many_lanes(200, function(index) return enqueued(index == 100 and 1 or index == 49 and 2 or 9) end)
  same({ survey().since, survey().is_sampled }, { '1.000000', false })
  hold_back('0201', 'j')
  local found = survey({ longest = 300 })
  same({ found.since, found.is_sampled, found.keys }, { '2.000000', 1, 201 })
  same(#found.longest, 100)
end)

test('a survey stops at its budgets of bytes and of jobs', function()
  local thrice = many(3, function() return { name = 'w', paused = {} } end)
  many_lanes(3, function() return 'xx' end)
  local found = survey({ budget = 2, longest = 9 })
  same({ #found.longest, found.is_sampled, #survey({ budget = -1, longest = 9 }).longest }, { 2, 1, 1 })
  same(select(2, survey({ waitlists = thrice, budget = 12 })), 2)
  many_lanes(100)
  same(select(2, survey({ waitlists = thrice })), 2)
end)
