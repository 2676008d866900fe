-- Moving jobs. Scripts do not roll back, so a job is added to its new place before it leaves the old one.

local TICKS = 'posse:1:ticks'

local function take_lock(key, jid, ttl)
  call('HSET', key, 'jid', jid)
  call('PEXPIRE', key, ttl)
end

-- Releases the lock if it is this job's. Says whether a twin was dropped while it was held.
local function release_lock(lock)
  local state = call('HMGET', lock.key, 'jid', 'dropped')
  return state[1] == lock.jid and call('DEL', lock.key) and state[2]
end

local registered = {}

local function add_to_lane(lane, command, payload)
  local lanes = lane.lanes
  if not registered[lanes] then
    register(lanes.ready)
    registered[lanes] = true
  end
  resize(change(lane), call(command, list_of(lane), payload))
end

-- A job that sidekiq-throttled has refused goes back behind any that a crash has returned meanwhile. Those still have
-- the gem's slots, so it would be refused again for as long as it stood in their way.
local function return_refused(lane, payload)
  local list, front = list_of(lane), {}
  add_to_lane(lane, 'RPUSH', payload) -- If Redis refuses this, nothing has been taken out.
  front[1] = call('RPOP', list)
  while #front < 1000 and string.find(call('LINDEX', list, -1) or '', '"posse_crash"', 1, true) do
    table.insert(front, 2, call('RPOP', list))
  end
  for _, job in ipairs(front) do
    add_to_lane(lane, 'RPUSH', job)
  end
end

local function add(to, payload)
  if to.kind == 'dead' then
    bury(payload)
  elseif to.kind == 'cancelled' and #payload <= 65536 then
    call('LPUSH', 'posse:2:cancelled', payload)
    call('LTRIM', 'posse:2:cancelled', 0, 999)
    call('PEXPIRE', 'posse:2:cancelled', 3600000)
  elseif to.kind == 'set' then
    call('ZADD', to.key, to.score, payload)
  elseif to.kind == 'lane' then
    local lane = lane_of(lanes_named(to.name), to.lane)
    if to.is_first and lane.has_verdict then
      return_refused(lane, payload)
    else
      add_to_lane(lane, to.is_first and 'RPUSH' or 'LPUSH', payload)
    end
  elseif to.kind == 'list' then
    if not registered[to.key] then
      try('SADD', to.registry, to.name)
      registered[to.key] = true
    end
    call(to.is_first and 'RPUSH' or 'LPUSH', to.key, payload)
  end
end

-- The payload at an origin, if it is still there.
local function find(from)
  local payload = from.payload and ARGV[from.payload]
  if from.kind == 'held' then
    return call('HGET', from.key or args.held, from.field)
  elseif from.kind == 'member' then
    return call('ZSCORE', from.key, payload) and payload
  elseif from.kind == 'front' then
    return call('LINDEX', from.key, -1) == payload and payload
  elseif from.kind == 'tick' then
    return tonumber(call('HGET', TICKS, from.name) or 0) < tonumber(from.tick) and ''
  end
  return ''
end

local function remove(from, to)
  local lane = (from.kind == 'held' and lane_in(from.field)) or (from.kind == 'front' and lane_in(from.key))
  if from.kind == 'held' then
    call('HDEL', from.key or args.held, from.field)
    if lane then
      leave(lane, to.lane == lane.key and to.name == lane.lanes.name)
    end
  elseif from.kind == 'member' then
    call('ZREM', from.key, ARGV[from.payload])
  elseif from.kind == 'front' then
    call('RPOP', from.key)
    if lane then
      lane.size = call('LLEN', from.key)
    end
  elseif from.kind == 'tick' then
    call('HSET', TICKS, from.name, from.tick)
  end
end

local GONE, MOVED = 0, 1

local function tally_one(member, progress)
  if member then
    tally_all({ { bid = member.bid, ids = { member.jid }, progress = progress or member.progress } })
  end
end

local function transfer(move)
  local from, to, lock = move.from, move.to, move.take_lock
  local found = find(from)
  if not found then
    return GONE
  end
  local owner = lock and call('HGET', lock.key, 'jid')
  if owner and owner ~= lock.jid then
    call('HSET', lock.key, 'dropped', 1)
    remove(from, to)
    tally_one(move.tally, 'removed')
    return { 'twin', owner }
  end
  local payload = move.payload and ARGV[move.payload] or found
  local is_added, cause = pcall(add, to, payload)
  if not is_added then
    return { 'blocked', tostring(cause) }
  end
  if not (from.kind == 'member' and from.key == to.key and payload == found) then
    remove(from, to)
  end
  if lock then
    take_lock(lock.key, lock.jid, lock.ttl)
  elseif move.release_lock then
    release_lock(move.release_lock)
  end
  tally_one(move.tally)
  return MOVED
end

-- Does what `transfer` would for each job of a batch that goes from the pool to lanes, in far fewer calls.
local function sort(batch, results)
  local payloads, moved = gather('HMGET', args.held, batch.fields), {}
  for index, lane in ipairs(read_lanes(lanes_named(batch.name), batch.lanes)) do
    local field, result = batch.fields[index], GONE
    if payloads[index] then
      local is_added, cause = pcall(add_to_lane, lane, 'LPUSH', payloads[index])
      result = is_added and MOVED or { 'blocked', tostring(cause) }
    end
    if result == MOVED then
      local former = lane_in(field)
      moved[#moved + 1] = field
      if former then
        leave(former, former == lane)
      end
    end
    results[#results + 1] = result
  end
  call_with('HDEL', args.held, moved)
end

-- Pushes due jobs to the backs of their queues, if they are still at their origins. Gives the origins of those that went.
local function push_due(batch, results, is_there)
  local origins, groups, moved, first = batch.origins, {}, {}, #results
  for index, origin in ipairs(origins) do
    results[first + index] = GONE
    if is_there(origin) then
      local queue = batch.queues[index]
      local group = groups[queue] or { payloads = {}, indices = {} }
      local size = #group.indices + 1
      groups[queue], group.payloads[size], group.indices[size] = group, ARGV[batch.payloads[index]], index
    end
  end
  for queue, name in ipairs(batch.names) do
    local group = groups[queue]
    if group then
      try('SADD', 'queues', name)
      local _, cause = try('LPUSH', 'queue:' .. name, unpack(group.payloads))
      for _, index in ipairs(group.indices) do
        results[first + index] = cause and { 'blocked', cause } or MOVED
        moved[#moved + 1] = not cause and origins[index] or nil
      end
    end
  end
  return moved
end

local function enqueue_held(batch, results)
  local function is_held(field)
    return call('HEXISTS', args.held, field) == 1
  end
  call_with('HDEL', args.held, push_due(batch, results, is_held))
end

-- They are nearly always still the first in their set, and then one command finds them all, and one removes them.
local function enqueue_members(batch, results)
  local set, members = batch.set, batch.origins
  local earliest, are_earliest = call('ZRANGE', set, 0, #members - 1), true
  for index, position in ipairs(members) do
    members[index] = ARGV[position]
    are_earliest = are_earliest and earliest[index] == members[index]
  end
  local moved = push_due(batch, results, function(member)
    return are_earliest or call('ZRANK', set, member)
  end)
  if are_earliest and #moved == #members then
    call('ZREMRANGEBYRANK', set, 0, #moved - 1)
  else
    call_with('ZREM', set, moved)
  end
end

-- A job in a lane that is not saved would never have a turn, so all is saved even after an error.
local function transfer_all(moves)
  local results = {}
  local is_done, cause = pcall(function()
    for _, move in ipairs(moves) do
      if move.fields then
        sort(move, results)
      elseif move.set then
        enqueue_members(move, results)
      elseif move.origins then
        enqueue_held(move, results)
      else
        results[#results + 1] = transfer(move)
      end
    end
  end)
  save_lanes()
  advance_batches()
  if not is_done then
    error(cause, 0)
  end
  return results
end

