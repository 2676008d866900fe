-- Taking jobs from each kind of source, under its limits.

local is_stale = false

-- Holds jobs, and counts them against the take's limits.
local function take_counted(take, count, taken)
  local first_id = next_id
  take_from_list(take, count, taken)
  for id = first_id, take.limits[1] and next_id - 1 or 0 do
    count_against(take.limits, string.format('%d', id) .. take.suffix)
  end
end

-- What to say of a list that still has jobs. A rate that has just been used up is asked again, to learn the wait.
local function left_under(limits, free, got)
  for _, limit in ipairs(limits) do
    if limit.rate and free > 0 then
      return 'more'
    end
  end
  return got >= free and 'limited' or 'more'
end

-- How long a queue is kept for a pool that is sorting its jobs into lanes, and how soon another should ask again.
local RESERVATION, RESERVATION_WAIT = 2000, 20

local function has_keyed_job(keyed, payloads)
  for _, payload in ipairs(payloads) do
    for _, class in ipairs(keyed) do
      if string.find(payload, class, 1, true) then
        return true
      end
    end
  end
  return false
end

-- Each of these says what is left. Reading an emptied list last asks Redis for a message at its next push.
local TAKERS = {}

function TAKERS.queue(take, count, taken)
  local reservation = take.keyed and 'posse:2:sorter:' .. take.key
  if reservation and (call('GET', reservation) or args.identity) ~= args.identity then
    return 'limited', RESERVATION_WAIT
  end
  local limits = take.limits
  local free, wait = allowance(limits, limits[1] and count > 0 and call('EXISTS', take.key) == 1 and take.key)
  take_counted(take, math.min(count, free), taken)
  local is_reserved = reservation and has_keyed_job(take.keyed, taken)
    and call('SET', reservation, args.identity, 'PX', RESERVATION)
  return call('EXISTS', take.key) == 1 and left_under(limits, free, #taken) or 'nothing', wait, is_reserved
end

-- Due jobs that must pass through the app's client middleware are held like any others.
function TAKERS.set(take, count, taken, scores)
  for _, payload in ipairs(call('ZRANGEBYSCORE', take.key, '-inf', args.dead.now, 'LIMIT', 0, count)) do
    if budget <= 0 then
      break
    end
    scores[#scores + 1] = call('ZSCORE', take.key, payload)
    call('HSET', args.held, string.format('%d', next_id) .. take.suffix, payload)
    taken[#taken + 1], next_id, budget = payload, next_id + 1, budget - #payload
    call('ZREM', take.key, payload)
  end
  return 'nothing'
end

-- What one take leaves of its share goes to the next. One that fails holds up no other.
local function fetch(takes, results)
  local room = 0
  for _, take in ipairs(takes) do
    local taken, runs, spared = {}, {}, math.max(budget - (take.budget or budget), 0)
    room, budget = room + take.share, budget - spared
    local is_made, left, wait, is_reserved = pcall(TAKERS[take.kind], take, room, taken, runs)
    room, budget = room - #taken, budget + spared
    if is_made then
      results[#results + 1] = {
        'jobs', taken, 'runs', runs, 'left', left, 'wait', wait or 0, 'is_reserved', is_reserved and 1 or 0,
      }
    else
      results[#results + 1] = { 'jobs', taken, 'runs', runs, 'left', 'refused', 'cause', tostring(left) }
    end
  end
end

