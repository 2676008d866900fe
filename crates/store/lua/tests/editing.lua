-- Editing, releasing and deleting held-back jobs, and opening those of earlier releases.

local REGISTERED = keys.ready .. 'w'

local function turn(token, args)
  return run('turn', with({ token = token, lasts = 1000 }, args))
end

local function release(args)
  return run('release', with({ name = 'w', queue = 'q', kept = {}, budget = 1e6 }, args))
end

local function upgrade(old, budget)
  return run('upgrade_waitlist', { name = 'w', old = old, budget = budget or 1e6 })
end

test('commands take turns, and a turn lapses with its command', function()
  server.use_memory(100)
  same({ turn('a'), turn('b'), turn('a'), turn('b', { lasts = false }) }, { 1, false, 1, false })
  same({ turn('a', { lasts = false }), turn('b') }, { 1, 1 })
  server.wait(1001)
  same(turn('a'), 1)
end)

test('a command can keep pools from holding back the jobs of a queue', function()
  local pool, take = start_pool(), { holdable = { '' } }
  fill('queue:q', 'a')
  turn('mine', { reserve = 'queue:q' })
  turn('other', { unreserve = 'queue:q' })
  same(pool:take(1, take), '')
  turn('mine', { unreserve = 'queue:q' })
  same(pool:take(1, take), 'a')
end)

test("jobs that were set aside go back in order, but not during another command's turn", function()
  fill('queue:q', 'a b c')
  hold_back('a', 'a1 a2')
  set_aside(2)
  set_aside(2, 'a')
  turn('mine')
  same({ run('restore', { token = 'other' }), jobs('queue:q') }, { false, 'c' })
  server.use_memory(100)
  same({ run('restore', { token = 'mine' }), run('restore', { token = 'mine' }) }, { 1, false })
  same({ jobs('queue:q'), jobs(lane('a')), waiting() }, { 'a b c', 'a1 a2', 2 })
end)

test('an aside that pools have emptied is forgotten', function()
  fill('queue:q', 'a')
  call('DEL', set_aside(1))
  run('restore', { token = 't' })
  same(call('KEYS', '*'), {})
end)

test('a long aside goes back a part at a time', function()
  fill('queue:q', 'first last')
  local aside = set_aside(1)
  fill(aside, many(600))
  same({ run('restore', { token = 't' }), call('LLEN', aside) }, { 1, 101 })
  run('restore', { token = 't' })
  same(jobs('queue:q'), 'first ' .. table.concat(many(600), ' ') .. ' last')
end)

test('restoring tells pools of each waitlist that gets jobs back, in any format', function()
  for _, list in ipairs({ lane('a'), 'old' }) do
    call('SADD', keys.lane_asides, list)
    fill(keys.lane_aside .. list, 'x y')
  end
  run('restore', { token = 't' })
  same({ waiting(), hash(keys.controls)[REGISTERED], hash(keys.controls).old, jobs('old') }, { 2, '1', '1', 'x y' })
end)

test('released jobs go to the front of their queue, each lane in its order, and kept lanes stay', function()
  fill('queue:q', 'queued')
  hold_back('a', 'a1 a2 a3')
  hold_back('b', 'b1 b2')
  hold_back('c', 'c1')
  set_aside(1, 'a')
  server.use_memory(100)
  same({ release({ kept = { b = true } }), release({ kept = { b = true } }) }, { 4, 0 })
  same({ jobs('queue:q'), waiting(), hash(keys.controls)[REGISTERED] }, { 'c1 a1 a2 a3 queued', 2, '1' })
  call('DEL', keys.queues)
  same({ release(), call('SMEMBERS', keys.queues) }, { 2, { 'q' } })
  same({ release(), waiting(), exists(keys.controls) }, { 0, 0, false })
end)

test('one release moves a bounded number of jobs, lanes and bytes', function()
  hold_back('a', many(1003, function() return 'xx' end))
  same({ release({ budget = 5 }), release(), release() }, { 3, 1000, 0 })
  hold_back('a', many(1001))
  same({ release(), release() }, { 1000, 1 })
  many_lanes(205)
  same(release({ kept = { ['0205'] = true, ['0204'] = true } }), 200)
end)

test('a release that Redis refuses midway loses nothing', function()
  hold_back('a', 'a1 a2')
  hold_back('b', 'b1')
  server.forbid('LRANGE', lane('b'))
  fails('NOPERM', release)
  same({ jobs('queue:q'), waiting() }, { 'a1 a2', 1 })
end)

test('one held-back job can be deleted, even while it is aside', function()
  local function delete(job)
    return run('delete_held_back', { lists = { lane('a'), lane('b') }, payload = payload(job) })
  end
  hold_back('a', 'a1')
  hold_back('b', 'b1 twice twice')
  set_aside(1, 'b')
  server.use_memory(100)
  same({ delete('twice'), delete('b1'), delete('none') }, { 1, 1, false })
  same({ waiting(), jobs(lane('b')) }, { 2, 'twice' })
end)

test('a waitlist is cleared some lanes at a time', function()
  local function clear()
    return run('clear_waitlist', { name = 'w' })
  end
  many_lanes(201)
  set_aside(1, '0001')
  server.use_memory(100)
  same({ clear(), waiting(), clear(), clear() }, { 200, 1, 1, 0 })
  same(call('KEYS', '*'), { keys.controls, keys.lane_asides })
end)

test("an earlier release's waitlists go to the unsorted lane in order, and are then unregistered", function()
  local old = { { key = 'aside' }, { key = 'sorted', ticket = 2 }, { key = 'list' } }
  fill('aside', 'a b')
  call('ZADD', 'sorted', 0, '01c', 0, '02d')
  fill('list', 'e f')
  call('HSET', keys.controls, 'sorted', '1', 'list', '1')
  call('SADD', keys.lane_asides, 'list')
  server.use_memory(100)
  same({ upgrade(old), upgrade(old), upgrade(old), upgrade(old) }, { 1, 1, 1, false })
  same({ jobs(lane(UNSORTED)), waiting(), exists(keys.lane_asides) }, { 'a b c d e f', 6, false })
  same(with(hash(keys.controls), { version = 'any' }), { [REGISTERED] = '1', version = 'any' })
end)

test('an old waitlist is renamed if it can be, and otherwise moved a part at a time', function()
  local old = { { key = 'list' } }
  fill('list', many(600))
  upgrade(old)
  same(waiting(), 600)
  fill('list', many(600))
  upgrade(old, 4)
  same(waiting(), 602)
  upgrade(old)
  same(waiting(), 1102)
end)
