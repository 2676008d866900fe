-- Moving jobs from the front of a list into the pool's hash.

local next_id, budget, oversized = args.first_id, args.budget, 0

-- Holds up to `count` jobs from the front of a list, and adds them to `taken`.
local function take_from_list(take, count, taken)
  local format, suffix, max_job_size = string.format, take.suffix, args.max_job_size
  while count > 0 and budget > 0 do
    local wanted = math.min(count, 128)
    local payloads, entries, size, used = call('LRANGE', take.key, -wanted, -1), {}, 0, 0
    for index = #payloads, 1, -1 do
      local payload = payloads[index]
      if #payload > max_job_size and pcall(bury, payload) then
        oversized = oversized + 1
      else
        entries[size + 1], entries[size + 2] = format('%d', next_id + size / 2) .. suffix, payload
        size = size + 2
      end
      used, budget = used + 1, budget - #payload
      if budget <= 0 then
        break
      end
    end
    if used == 0 then
      return
    end
    call_with('HSET', args.held, entries)
    local _, cause = try('LTRIM', take.key, 0, -used - 1)
    if cause then
      for index = 1, size, 2 do
        call('HDEL', args.held, entries[index])
      end
      error(cause, 0)
    end
    local before = #taken
    for index = 1, size / 2 do
      taken[before + index] = entries[2 * index]
    end
    next_id = next_id + size / 2
    count = used < wanted and 0 or count - used
  end
end

-- Records the exchange's number if it has changed anything, and gives the reply that every exchange has.
local function conclude(fetched, is_stale)
  local has_taken = next_id > args.first_id
  if has_taken and not args.changes then
    call('HSET', FENCES, args.identity, args.next_fence)
  end
  return {
    'is_recorded', (args.changes or has_taken) and 1 or 0,
    'fetched', fetched,
    'oversized', oversized,
    'is_stale', is_stale and 1 or 0,
  }
end
