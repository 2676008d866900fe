-- Adding a job to each kind of place, and finding and removing one at each kind of origin.
--
-- `context` has the limits of the `dead` set. For a pool it also has the key `held`, and `key_paths`: the `fair_by` of
-- each waitlist that the pool may be first to fill.

local keys = require('keys')
local commands = require('commands')
local asides = require('asides')
local controls = require('controls')
local dead = require('dead')
local lanes = require('lanes')
local call = commands.call

local places = {}

-- Stored jobs that a command cancels are kept for a pool to log, within these bounds.
local MOST_NOTICES, LARGEST_NOTICE, NOTICE_LIFETIME = 1000, 65536, 3600000
-- How many crashed jobs a refused job can be put behind.
local MOST_PASSED = 1000

-- The lists and waitlists that this script has registered.
local registered = {}

local function register(context, waitlist)
  if not registered[waitlist] then
    controls.register(waitlist.ready, context.key_paths and context.key_paths[waitlist.name])
    registered[waitlist] = true
  end
end

-- Adds up to a thousand payloads to the back of a lane.
function places.extend_lane(context, lane, payloads)
  register(context, lane.waitlist)
  call('LPUSH', lanes.list_of(lane), unpack(payloads))
  lanes.resize(lane, lane.size + #payloads)
end

local function has_crashed(payload)
  return string.find(payload, '"posse_crash"', 1, true)
end

-- A job that sidekiq-throttled has refused goes back behind any that a crash has returned meanwhile. Those still have
-- the gem's slots, so it would be refused again for as long as it stood in their way.
local function put_behind_crashed(list)
  local front = { call('RPOP', list) }
  while #front < MOST_PASSED and has_crashed(call('LINDEX', list, -1) or '') do
    table.insert(front, 2, call('RPOP', list))
  end
  call('RPUSH', list, unpack(front))
end

local adders = {}

-- `to.name` is the queue's. With `to.is_first` the job goes to the front.
function adders.queue(_, to, payload)
  local list = keys.queue .. to.name
  call(to.is_first and 'RPUSH' or 'LPUSH', to.is_first and asides.front(list) or list, payload)
  registered[list] = registered[list] or commands.try('SADD', keys.queues, to.name)
end

-- `to.name` is the waitlist's, and `to.lane` the key.
function adders.lane(context, to, payload)
  local lane = lanes.get(lanes.waitlist(to.name), to.lane)
  if not to.is_first then
    return places.extend_lane(context, lane, { payload })
  end
  local list = asides.front(lanes.list_of(lane))
  register(context, lane.waitlist)
  call('RPUSH', list, payload)
  lanes.resize(lane, lane.size + 1)
  if lane.has_verdict and not has_crashed(payload) then
    put_behind_crashed(list)
  end
end

-- `to.key` is the aside's, and `to.name` its name in the set `to.registry`.
function adders.aside(_, to, payload)
  registered[to.key] = registered[to.key] or call('SADD', to.registry, to.name)
  call('LPUSH', to.key, payload)
end

function adders.set(_, to, payload)
  call('ZADD', to.key, to.score, payload)
end

function adders.dead(context, _, payload)
  dead.bury(context.dead, payload)
end

function adders.cancelled(_, _, payload)
  if #payload <= LARGEST_NOTICE then
    call('LPUSH', keys.cancelled, payload)
    call('LTRIM', keys.cancelled, 0, MOST_NOTICES - 1)
    call('PEXPIRE', keys.cancelled, NOTICE_LIFETIME)
  end
end

function adders.nowhere() end

function places.add(context, to, payload)
  adders[to.kind](context, to, payload)
end

-- Whether the job is still at its origin.
function places.has(context, from)
  if from.kind == 'held' then
    return call('HEXISTS', from.key or context.held, from.field) == 1
  elseif from.kind == 'member' then
    return call('ZSCORE', from.key, ARGV[from.payload])
  elseif from.kind == 'front' then
    return call('LINDEX', from.key, -1) == ARGV[from.payload]
  elseif from.kind == 'tick' then
    return tonumber(call('HGET', keys.ticks, from.name) or 0) < tonumber(from.tick)
  end
  return from.kind == 'new'
end

-- The payload of a job that is at its origin. `from.large` is the key of a large held job.
function places.read(context, from)
  if from.large then
    return call('LINDEX', from.large, 0)
  elseif from.kind == 'held' then
    return call('HGET', from.key or context.held, from.field)
  end
  return ARGV[from.payload]
end

-- Removes a job from its origin, once it has been added to the place `to`.
function places.remove(context, from, to)
  if from.kind == 'held' then
    call('HDEL', from.key or context.held, from.field)
    if from.large then
      call('DEL', from.large)
    end
    local lane = lanes.named_in(from.field)
    if lane then
      lanes.let_go(lane, to.lane == lane.key and to.name == lane.waitlist.name)
    end
  elseif from.kind == 'member' then
    call('ZREM', from.key, ARGV[from.payload])
  elseif from.kind == 'front' then
    call('RPOP', from.key)
    local lane = to.kind ~= 'aside' and lanes.named_in(from.key)
    if lane then
      lanes.resize(lane, lane.size - 1)
    end
  elseif from.kind == 'tick' then
    call('HSET', keys.ticks, from.name, from.tick)
  end
end

return places
