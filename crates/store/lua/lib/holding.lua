-- Moving jobs from the front of a list into a pool's hash.
--
-- A pool has the keys `held` and `large`, the `next_id` for a job, a `budget` of bytes, a `max_job_size`, the limits of
-- the `dead` set, and a count of `oversized` jobs. A job's field is its id, a colon and the key of its list.
--
-- Lua hashes every byte that it sees, which costs more than all the rest of taking a large job. So such a job is copied
-- inside Redis to a key of its own, from which the pool reads it. Its field has a `+` after the id, and an empty value.

local commands = require('commands')
local asides = require('asides')
local call, try = commands.call, commands.try

local holding = {}

local MOST_AT_ONCE = 128

-- Removes jobs that are now held from their list. If Redis refuses that, they are held no longer.
local function remove_from(pool, key, count, fields)
  local _, cause = try('LTRIM', key, 0, -count - 1)
  if cause then
    commands.call_with('HDEL', pool.held, fields)
    error(cause, 0)
  end
end

-- Holds the next job in a key of its own if the job is large, and says whether it did. An ACL may forbid the commands
-- that this needs. Dragonfly, whose Lua is not 5.1, may sort otherwise.
local function hold_large(pool, key, list, batch)
  local id = string.format('%d', pool.next_id)
  local own_key = pool.large .. id
  if _VERSION ~= 'Lua 5.1' or try('SORT', key, 'BY', 'nosort', 'DESC', 'LIMIT', 0, 1, 'STORE', own_key) ~= 1 then
    return false
  end
  local size = try('MEMORY', 'USAGE', own_key)
  local field = id .. '+:' .. list
  local is_held = size and size >= pool.large_from and size <= pool.max_job_size and pcall(function()
    call('HSET', pool.held, field, '')
    remove_from(pool, key, 1, { field })
  end)
  if not is_held then
    call('DEL', own_key)
    return false
  end
  batch.fields[#batch.fields + 1] = field
  batch.jobs[#batch.fields] = false
  pool.next_id = pool.next_id + 1
  pool.budget = pool.budget - size
  return true
end

-- No pool will read a job that is too large, so its batch is told here.
local function count_as_dead(payload)
  local job = string.find(payload, '"bid"', 1, true) and cjson.decode(payload)
  if job and type(job.bid) == 'string' and type(job.jid) == 'string' then
    require('batches').tally_all({ { bid = job.bid, ids = { job.jid }, progress = 'dead' } })
    require('batches').advance()
  end
end

-- Holds up to `count` jobs in the hash itself. Gives how many left the list, and the size of the largest.
local function hold_small(pool, key, list, count, batch)
  local payloads = call('LRANGE', key, -count, -1)
  local format, suffix, id, budget = string.format, ':' .. list, pool.next_id, pool.budget
  local entries, fields, held, used, largest = {}, {}, 0, 0, 0
  for index = #payloads, 1, -1 do
    local payload = payloads[index]
    local size = #payload
    if size > pool.max_job_size and pcall(require('dead').bury, pool.dead, payload) then
      pool.oversized = pool.oversized + 1
      pcall(count_as_dead, payload)
    else
      held = held + 1
      fields[held] = format('%d', id + held - 1) .. suffix
      entries[2 * held - 1] = fields[held]
      entries[2 * held] = payload
    end
    used = used + 1
    largest = size > largest and size or largest
    budget = budget - size
    if budget <= 0 then
      break
    end
  end
  if used == 0 then
    return 0, 0
  end

  commands.call_with('HSET', pool.held, entries)
  remove_from(pool, key, used, fields)
  local before = #batch.fields
  for index = 1, held do
    batch.fields[before + index] = fields[index]
    batch.jobs[before + index] = entries[2 * index]
  end
  pool.next_id = id + held
  pool.budget = budget
  return used, largest
end

local function hold_from(pool, key, list, count, batch)
  local left = count
  while left > 0 and pool.budget > 0 do
    if batch.may_be_large and hold_large(pool, key, list, batch) then
      left = left - 1
    else
      local wanted = batch.may_be_large and 1 or math.min(left, MOST_AT_ONCE)
      local used, largest = hold_small(pool, key, list, wanted, batch)
      left = left - used
      if used < wanted then
        break
      end
      batch.may_be_large = largest >= pool.large_from
    end
  end
  return count - left
end

-- Holds up to `count` jobs of the list, and gives how many have left it. Their `fields` and payloads, or false for a
-- large job, are added to the batch's `fields` and `jobs`. While the batch `may_be_large`, each job is weighed first.
function holding.take(pool, list, count, batch)
  local aside = asides.of(list)
  local taken = aside and hold_from(pool, aside, list, count, batch) or 0
  return taken + hold_from(pool, list, list, count - taken, batch)
end

return holding
