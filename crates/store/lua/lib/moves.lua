-- Moving jobs between places, each only if it is still where the caller saw it. `places` describes the `context`.
--
-- Each job gets one result: MOVED, GONE if it was not at its origin, { 'twin', JID } if it was dropped for that twin,
-- { 'broken_queue', CAUSE } if its queue's key is not a list, or { 'blocked', CAUSE } for any other refusal.

local keys = require('keys')
local commands = require('commands')
local batches = require('batches')
local lanes = require('lanes')
local locks = require('locks')
local places = require('places')
local call = commands.call

local moves = {}

-- These two are by far the commonest, and Redis sends a number faster than a word.
local MOVED, GONE = 0, 1
-- A waitlist that is no longer than this gets new lanes without a question about Redis's memory.
local SHORT_WAITLIST = 100
local LONGEST_RUN = 1000
-- In bytes.
local LARGE_MEMBER = 16384

local function refusal(cause, is_for_queue)
  cause = tostring(cause)
  return { is_for_queue and string.find(cause, '^WRONGTYPE') and 'broken_queue' or 'blocked', cause }
end

local function tally(member, progress)
  if member then
    batches.tally_all({ { bid = member.bid, ids = { member.jid }, progress = progress or member.progress } })
  end
end

-- One move has `from` and `to`, and any of: a new `payload`, `take_lock`, `release_lock`, a `tally` for its batch, and
-- a `report` for the app.
local function move_one(context, move)
  local from, to = move.from, move.to
  if not places.has(context, from) then
    return GONE
  end
  local function read()
    return move.payload and ARGV[move.payload] or places.read(context, from)
  end
  local twin = move.take_lock and locks.twin(move.take_lock)
  if twin then
    -- Whoever pushes a new job hears of the twin from the reply.
    if from.kind ~= 'new' and to.kind == 'queue' then
      require('reports').add({ queue = to.name, outcome = 'deduplicated' }, read)
    end
    places.remove(context, from, to)
    tally(move.tally, 'removed')
    return { 'twin', twin }
  end

  local payload = to.kind ~= 'nowhere' and read()
  local is_added, cause = pcall(places.add, context, to, payload)
  if not is_added then
    return refusal(cause, to.kind == 'queue')
  end
  if move.report then
    require('reports').add(move.report, read)
  end
  local has_only_new_score = from.kind == 'member' and from.key == to.key and payload == ARGV[from.payload]
  if not has_only_new_score then
    places.remove(context, from, to)
  end
  if move.take_lock then
    locks.take(move.take_lock)
  elseif move.release_lock then
    locks.release(move.release_lock)
  end
  tally(move.tally)
  return MOVED
end

local steps = {}

function steps.one(context, step, results)
  results[#results + 1] = move_one(context, step)
end

-- A lane costs Redis more memory than a small job does. So when Redis is nearly full, a job from a queue whose key has
-- no lane yet goes to the unsorted lane. Its key is read again when its turn comes.
local function affordable_lane(step, lane, field)
  local is_too_dear = lane.size == 0 and lane.waitlist.size > SHORT_WAITLIST
    and require('memory').share() > step.full_from and not lanes.named_in(field)
  return is_too_dear and lanes.get(lane.waitlist, lanes.UNSORTED) or lane
end

-- Moves held jobs, unchanged, to the backs of one waitlist's lanes. The step has the waitlist's `name`, the jobs'
-- `fields`, the keys of their `lanes`, and `full_from`, a share of Redis's memory. Neighbours with one key go together.
function steps.sort(context, step, results)
  local payloads = commands.gather('HMGET', context.held, step.fields)
  local wanted = lanes.get_all(lanes.waitlist(step.name), step.lanes)
  local moved, first = {}, 1
  while first <= #payloads do
    local last, result = first, GONE
    if payloads[first] then
      while wanted[last + 1] == wanted[first] and payloads[last + 1] and last + 1 - first < LONGEST_RUN do
        last = last + 1
      end
      local lane = affordable_lane(step, wanted[first], step.fields[first])
      local is_added, cause = pcall(places.extend_lane, context, lane, { unpack(payloads, first, last) })
      result = is_added and MOVED or refusal(cause)
    end
    for index = first, last do
      results[#results + 1] = result
      if result == MOVED then
        moved[#moved + 1] = step.fields[index]
        local former = lanes.named_in(step.fields[index])
        if former then
          lanes.let_go(former, former == wanted[index])
        end
      end
    end
    first = last + 1
  end
  commands.call_with('HDEL', context.held, moved)
end

-- Pushes due jobs to the backs of their queues, if `is_there` finds them at their origins. Gives the origins of those
-- that went. The step has each job's `origins`, `payloads` and `queues`, the last as positions in `names`.
local function push_due(step, results, is_there)
  local groups, moved, first = {}, {}, #results
  for index, origin in ipairs(step.origins) do
    results[first + index] = GONE
    if is_there(origin) then
      local group = groups[step.queues[index]] or { payloads = {}, indices = {} }
      local size = #group.indices + 1
      group.payloads[size] = ARGV[step.payloads[index]]
      group.indices[size] = index
      groups[step.queues[index]] = group
    end
  end
  for queue, name in ipairs(step.names) do
    local group = groups[queue]
    if group then
      commands.try('SADD', keys.queues, name)
      local _, cause = commands.try('LPUSH', keys.queue .. name, unpack(group.payloads))
      for _, index in ipairs(group.indices) do
        results[first + index] = cause and refusal(cause, true) or MOVED
        moved[#moved + 1] = not cause and step.origins[index] or nil
      end
    end
  end
  return moved
end

-- The origins are fields of the pool's hash.
local function enqueue_held(context, step, results)
  local function is_held(field)
    return call('HEXISTS', context.held, field) == 1
  end
  commands.call_with('HDEL', context.held, push_due(step, results, is_held))
end

-- Whether these are the first members of the set, in order. Asking for the ranks of large members costs less than
-- reading them into Lua again.
local function are_earliest(set, members)
  local earliest = #members[1] < LARGE_MEMBER and call('ZRANGE', set, 0, #members - 1)
  for index, member in ipairs(members) do
    if earliest and earliest[index] ~= member or not earliest and call('ZRANK', set, member) ~= index - 1 then
      return false
    end
  end
  return true
end

-- The origins are the positions of members of `step.set`. They are nearly always still the first in their set, and then
-- one command removes them all.
local function enqueue_members(step, results)
  local members = step.origins
  for index, position in ipairs(members) do
    members[index] = ARGV[position]
  end
  local are_first = are_earliest(step.set, members)
  local moved = push_due(step, results, function(member)
    return are_first or call('ZRANK', step.set, member)
  end)
  if are_first and #moved == #members then
    call('ZREMRANGEBYRANK', step.set, 0, #moved - 1)
  else
    commands.call_with('ZREM', step.set, moved)
  end
end

function steps.enqueue(context, step, results)
  if step.set then
    enqueue_members(step, results)
  else
    enqueue_held(context, step, results)
  end
end

-- Makes the steps in order, and gives a result for each job. Lanes and batches are saved even after an error.
function moves.make(context, all)
  local results = {}
  local is_done, cause = pcall(function()
    for _, step in ipairs(all) do
      steps[step.step](context, step, results)
    end
  end)
  lanes.save()
  batches.advance()
  if not is_done then
    error(cause, 0)
  end
  return results
end

return moves
