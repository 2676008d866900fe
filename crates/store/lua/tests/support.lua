-- What every test file can use. `cargo test -p posse-sim scripts` runs the tests.
--
-- Each test begins with an empty simulated Redis, whose clock stands still. A real Redis must then give the same
-- answers. `keys` is keys.lua, and `server` has these functions:
--   wait(milliseconds)          moves the clock on, and gives the time
--   forbid(command, start)      refuses the command for keys with this start, as an ACL would
--   use_memory(percent)         at 100, Redis is full
--   is_tracked(key)             whether a script has read the key since its last write
--   has_changed(key)            whether the key was written since this was last asked

tests = {}
UNSORTED = 'ffffffffffffffff'
DAY = 86400000

local payloads = {}

function test(name, body)
  tests[#tests + 1] = { name = name, body = body }
end

-- Values

local function json(value)
  if type(value) == 'string' then
    return '"' .. string.gsub(value, '["\\]', '\\%0') .. '"'
  elseif type(value) == 'number' then
    return string.format('%.17g', value)
  elseif type(value) ~= 'table' then
    return tostring(value)
  end
  local parts = {}
  for name, member in pairs(value) do
    parts[#parts + 1] = (value[1] == nil and json(name) .. ':' or '') .. json(member)
  end
  if value[1] ~= nil then
    return '[' .. table.concat(parts, ',') .. ']'
  end
  table.sort(parts)
  return '{' .. table.concat(parts, ',') .. '}'
end

function same(actual, expected)
  if json(actual) ~= json(expected) then
    error('expected ' .. json(expected):sub(1, 300) .. ', but got ' .. json(actual):sub(1, 300), 2)
  end
end

function fails(cause, action, ...)
  local is_done, failure = pcall(action, ...)
  if is_done or not string.find(tostring(failure), cause, 1, true) then
    error('expected to fail with ' .. cause .. ', but got ' .. tostring(failure), 2)
  end
end

function with(base, changes)
  local merged = {}
  for _, source in ipairs({ base, changes or {} }) do
    for name, value in pairs(source) do
      merged[name] = value
    end
  end
  return merged
end

-- Reads a list of names and values.
function named(reply)
  local members = {}
  for index = 1, #reply, 2 do
    members[reply[index]] = reply[index + 1]
  end
  return members
end

function words(text)
  local found = {}
  for word in string.gmatch(text, '%S+') do
    found[#found + 1] = word
  end
  return found
end

-- What `make` gives for each number up to `count`. Without it they are j1, j2 and so on.
function many(count, make)
  local found = {}
  for index = 1, count do
    found[index] = make and make(index) or 'j' .. index
  end
  return found
end

-- Redis

function now()
  return server.wait(0)
end

function call(...)
  local arguments = { '0', ... }
  for index, argument in ipairs(arguments) do
    arguments[index] = type(argument) == 'number' and json(argument) or argument
  end
  return server.eval('', arguments)
end

-- Gives the position of a payload, which is sent with the next script.
function payload(text)
  payloads[#payloads + 1] = text
  return #payloads + 1
end

function run(script, args, declared)
  local arguments = { tostring(#(declared or {})) }
  for _, part in ipairs({ declared or {}, { json(args or {}) }, payloads }) do
    for _, argument in ipairs(part) do
      arguments[#arguments + 1] = argument
    end
  end
  payloads = {}
  return server.eval(script, arguments)
end

-- Adds jobs to the back of a list. They are a table, or the words of a text.
function fill(list, added)
  call('LPUSH', list, unpack(type(added) == 'table' and added or words(added)))
end

-- A list's jobs as one text, the next to run first.
function jobs(list)
  local stored, found = call('LRANGE', list, 0, -1), {}
  for index, job in ipairs(stored) do
    found[#stored + 1 - index] = job
  end
  return table.concat(found, ' ')
end

function hash(key)
  return named(call('HGETALL', key))
end

function members(key)
  return table.concat(call('ZRANGE', key, 0, -1), ' ')
end

function score(key, member)
  return tonumber(call('ZSCORE', key, member))
end

function exists(key)
  return call('EXISTS', key) == 1
end

-- Posse's own

DEAD = { now = 100, oldest = 0, last_rank = -1001 }

-- The list of one lane of the waitlist 'w'.
function lane(key)
  return keys.lane .. key .. ':w'
end

-- Makes one move for each table, and gives the results.
function move(...)
  local steps = {}
  for index, step in ipairs({ ... }) do
    steps[index] = with({ step = 'one' }, step)
  end
  return run('move', { moves = steps, dead = DEAD })
end

-- Adds jobs to the back of one lane of the waitlist 'w', or of another.
function hold_back(key, added, name)
  local to, steps = { kind = 'lane', name = name or 'w', lane = key }, {}
  for index, job in ipairs(type(added) == 'table' and added or words(added)) do
    steps[index] = { from = { kind = 'new' }, to = to, payload = payload(job) }
  end
  move(unpack(steps))
end

-- Gives this many lanes a job each. Their keys are 0001, 0002 and so on.
function many_lanes(count, make)
  move(unpack(many(count, function(index)
    local to = { kind = 'lane', name = 'w', lane = string.format('%04d', index) }
    return { from = { kind = 'new' }, to = to, payload = payload(make and make(index) or 'j' .. index) }
  end)))
end

function waiting(name)
  return run('count_waitlists', { names = { name or 'w' } })[1]
end

-- Moves the next jobs of the queue 'q', or of a lane, to its aside, as a command that edits it does.
function set_aside(count, key)
  local list = key and lane(key) or 'queue:q'
  local to = key and { kind = 'aside', key = keys.lane_aside .. list, registry = keys.lane_asides, name = list }
    or { kind = 'aside', key = keys.queue_aside .. 'q', registry = keys.queue_asides, name = 'q' }
  for _ = 1, count do
    move({ from = { kind = 'front', key = list, payload = payload(call('LINDEX', list, -1)) }, to = to })
  end
  return to.key
end

local Pool = {}

function start_pool(identity)
  local pool = { identity = identity or 'p', next_id = 1, number = 0 }
  pool.held = keys.held .. pool.identity
  pool.large = keys.large .. pool.identity .. ':'
  run('resume', { identity = pool.identity, held = pool.held, connection = 1, lease = 30000 })
  return setmetatable(pool, { __index = Pool })
end

function Pool:exchange(args)
  self.number = self.number + 1
  local reply = run('exchange', with({
    identity = self.identity, held = self.held, large = self.large, large_from = 1000,
    fence = call('HGET', keys.fences, self.identity), next_fence = '1/' .. self.number .. '/30000',
    controls = call('HGET', keys.controls, 'version') or '', changes = true, fetches = {},
    first_id = self.next_id, budget = 1e6, max_job_size = 5000, dead = DEAD,
  }, args))
  if not reply then
    return reply
  end
  reply = named(reply)
  for index, result in ipairs(reply.fetched) do
    reply.fetched[index] = named(result)
    self.next_id = self.next_id + #reply.fetched[index].jobs
  end
  return reply
end

-- Takes from the queue 'q', or as `take` says. Gives the jobs as one text, what is left, and the whole result.
function Pool:take(share, take, args)
  take = with({ kind = 'queue', key = 'queue:q', share = share }, take)
  local result, found = self:exchange(with({ fetches = { { take } } }, args)).fetched[1], {}
  for index, job in ipairs(result.jobs) do
    found[index] = job or 'LARGE'
  end
  return table.concat(found, ' '), result.left, result
end

-- The same from the waitlist 'w', or from the one that `take.name` names.
function Pool:take_turns(share, take, args)
  local name = take and take.name or 'w'
  local usual = { kind = 'waitlist', key = keys.ready .. name, name = name, paused = {}, key_limits = {} }
  return self:take(share, with(usual, take), args)
end

-- The field of the held job with this payload.
function Pool:field_of(job)
  for field, held in pairs(hash(self.held)) do
    if held == job then
      return field
    end
  end
end

-- The job of this lane has ended, after this many milliseconds.
function Pool:finish(job, key, millis, weight)
  local usage = { name = 'w', charged = { key }, micros = { 1000 * (millis or 0) }, weights = { weight or 1 } }
  self:exchange({ done = { self:field_of(job) }, usage = { with(usage, { left = { key } }) } })
end
