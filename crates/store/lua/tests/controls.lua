-- The controls, requests to cancel, and the other small records.

local function version()
  return call('HGET', keys.controls, 'version')
end

local function control(...)
  run('control', { changes = { ... }, lanes = {} })
end

local function look(declared, fence)
  declared = { keys.controls, unpack(declared or { 'queue:q' }) }
  local reply = run('look', { identity = 'p', fence = fence or '1/0/30000' }, declared)
  return reply and named(reply)
end

local function cancel(jids, lasts)
  run('cancel', { jids = words(jids), lasts = lasts })
end

local function asked(jids)
  return table.concat(run('find_cancelled', { jids = words(jids) }), ' ')
end

local function index(from, count)
  return named(run('read_cancellations', { from = from, count = count }))
end

test('every change gives the controls a new version, and the last removal leaves no key', function()
  server.use_memory(100)
  control({ field = 'a', value = '1' })
  local first = version()
  control({ field = 'b', value = '2' }, { field = 'a' })
  same(hash(keys.controls), { b = '2', version = first .. '+' })
  server.wait(1000)
  control()
  same(version(), '4000000001.0')
  control({ field = 'b' })
  same(exists(keys.controls), false)
end)

test('a waitlist that is registered already leaves the version alone', function()
  hold_back('a', 'a1')
  local first = version()
  hold_back('b', 'b1')
  same({ version(), first }, { first, '4000000000.0' })
end)

test('a look finds which of many lists have jobs', function()
  start_pool()
  control({ field = 'a', value = '1' })
  local lists = many(2500, function(number) return 'queue:' .. number end)
  for _, number in ipairs({ 1, 1250, 1251, 2500 }) do
    fill(lists[number], 'a')
  end
  local reply = look(lists)
  same({ named(reply.controls).a, reply.found }, { '1', { 0, 1249, 1250, 2499 } })
  same(look(lists, 'other'), false)
end)

test('a request to cancel stands until it is answered or lapses', function()
  server.use_memory(100)
  cancel('a b', 5000)
  same(asked('a b c'), 'a b')
  start_pool():exchange({ answers = { a = 'stopped' } })
  same({ asked('a b'), index('0', 9).jids }, { 'b', { '', 'b' } })
  same({ call('GET', keys.cancellation .. 'a'), call('PTTL', keys.cancellation .. 'a') }, { 'stopped', 300000 })
  server.wait(5001)
  same({ asked('b'), exists(keys.cancellations) }, { '', false })
end)

test('asking after a job leaves Redis tracking no key, even where GETEX is forbidden', function()
  cancel('a', 5000)
  same({ asked('b'), server.is_tracked(keys.cancellation .. 'b') }, { '', false })
  server.forbid('GETEX', '')
  server.use_memory(100)
  same({ asked('a b'), server.is_tracked(keys.cancellation .. 'b') }, { 'a', false })
end)

test('the index has requests in the order of their asking, for thirty days', function()
  cancel('z y', 30 * DAY)
  cancel('x', 30 * DAY)
  same(index('0', 2), { jids = { 'z', 'y' }, last = '4000000000000002', total = 4 })
  same(index('4000000000000003', 9).jids, { '', 'x' })
  same(index('4000000000000004', 9), { jids = {}, last = false, total = 4 })
  server.wait(29 * DAY)
  cancel('w', 30 * DAY)
  same(index('0', 9).total, 5)
  server.wait(DAY + 1)
  cancel('v', 1000)
  same({ index('0', 9).jids, call('PTTL', keys.cancellations) }, { { 'w', '', 'v' }, 29 * DAY - 1 })
end)

test('the controls say that requests stand, until the last has lapsed', function()
  start_pool()
  control({ field = 'a', value = '1' })
  cancel('a', 5000)
  cancel('b', 1000)
  server.wait(5000)
  same(named(look().controls), { a = '1', cancelling = '4000000005000.0', version = '4000000000.0++' })
  server.wait(1)
  same(named(look().controls), { a = '1', version = '4000000005.1000' })
end)

test("an earlier release's request is not in the index, and the controls go on saying so", function()
  call('HSET', keys.controls, 'cancelling', '4000000001000')
  cancel('a', 5000)
  same(hash(keys.controls).cancelling, '4000000005000')
end)

test('a recurring job counts from now if it is new, or if its last tick is too far ahead', function()
  local function ticks(host_time)
    local found = run('ticks', { names = words('new old ahead'), now = host_time, max_skew = 60 })
    return { named(found[1]), named(found[2]), named(found[3]) }
  end
  call('HSET', keys.ticks, 'old', '4000000060', 'ahead', '4000000061')
  server.use_memory(100)
  same(ticks(4000000900), {
    { at = '4000000000', dropped = false },
    { at = '4000000060', dropped = false },
    { at = '4000000000', dropped = '4000000061' },
  })
  call('DEL', keys.ticks)
  same(ticks(3999999000)[1].at, '3999999000')
end)

test("Sidekiq's version comes from a pool's record, or else from a plain Sidekiq's heartbeat", function()
  local function process(name, info)
    call('SADD', keys.processes, name)
    call('HSET', name, 'info', info)
  end
  same(run('sidekiq_version'), false)
  call('SADD', keys.processes, 'gone')
  for name, info in pairs({ a = '{', b = '7', c = '{"version":7}', d = '{"version":"0.1","posse_limits":1}' }) do
    process(name, info)
  end
  same(run('sidekiq_version'), false)
  process('plain', '{"version":"7.3.2"}')
  same(run('sidekiq_version'), '7.3.2')
  run('record_app', { fields = { sidekiq = '8.1.0' }, lifetime = 60 })
  same({ run('sidekiq_version'), call('PTTL', keys.app) }, { '8.1.0', 60000 })
end)

test("history adds each daemon's figures, and takes no new field once it is full", function()
  local function record(bucket)
    run('history', { buckets = { with({ key = 'h', lasts = 60, sums = {}, peaks = {}, lists = {} }, bucket) } })
  end
  record({ sums = { runs = 2 }, peaks = { most = 5 }, lists = { times = { 1, 2, 3 } } })
  record({ sums = { runs = 3 }, peaks = { most = 4 }, lists = { times = { 10, 20 } } })
  same({ hash('h'), call('PTTL', 'h') }, { { runs = '5', most = '5', times = '11 22 3' }, 60000 })
  call('HSET', 'h', unpack(many(2 * 1997)))
  record({ sums = { runs = 1, new = 1 } })
  same({ hash('h').runs, call('HLEN', 'h') }, { '6', 2000 })
end)
