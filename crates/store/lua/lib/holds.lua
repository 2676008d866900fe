-- A client that stores a batch in several parts has a hold on it, which keeps the batch from ending between the parts.
--
-- A hold has the batch's `bid`, an `id`, and perhaps `by`: the jid of the job that is filling the batch. It is a member
-- of the batch, and has a lease that its client renews. A hold is cancelled when its lease runs out, or when its job is
-- counted in its own batch, because that job's run has then ended. The batch can then finish, but cannot succeed unless
-- the client comes back.

local keys = require('keys')
local commands = require('commands')
local batches = require('batches')
local call = commands.call

local holds = {}

-- In milliseconds. Clients renew three times as often.
local LEASE = 30000
local MOST_SWEPT = 100

local function entry_of(hold)
  return hold.bid .. ' ' .. hold.id .. ' ' .. (hold.by or '')
end

local function hold_in(entry)
  local bid, id, by = string.match(entry, '^(%S+) (%S+) (.*)$')
  return { bid = bid, id = id, by = by }
end

local function lease_end()
  return string.format('%d', commands.clock() + LEASE)
end

-- Whether the batch has had this hold, and the hold has not been released.
function holds.is_known(batch, hold)
  return call('HEXISTS', batch.members, hold.id) == 1
end

function holds.take(hold)
  local batch = batches.get(hold.bid)
  if not batches.enrol(batch, hold.id, batches.OTHER) then
    batches.tally(batch, { hold.id }, 'fresh')
  end
  call('ZADD', keys.holds, lease_end(), entry_of(hold))
end

function holds.renew(hold)
  call('ZADD', keys.holds, 'XX', lease_end(), entry_of(hold))
end

-- `progress` is 'succeeded' if the client has stored all its jobs, and 'cancelled' if it has not.
function holds.release(hold, progress)
  batches.tally_all({ { bid = hold.bid, ids = { hold.id }, progress = progress } })
  call('ZREM', keys.holds, entry_of(hold))
end

-- Cancels the holds that earlier runs of these members have left. `tallies` is as for `batches.tally_all`.
function holds.cancel_those_of(tallies)
  local entries = call('ZRANGE', keys.holds, 0, -1)
  local jids = {}
  for _, tally in ipairs(entries[1] and tallies or {}) do
    for _, jid in ipairs(tally.ids) do
      jids[jid] = true
    end
  end
  for _, entry in ipairs(entries) do
    local hold = hold_in(entry)
    if hold.by ~= '' and jids[hold.by] then
      holds.release(hold, 'cancelled')
    end
  end
end

function holds.cancel_lapsed()
  for _, entry in ipairs(call('ZRANGEBYSCORE', keys.holds, '-inf', commands.clock(), 'LIMIT', 0, MOST_SWEPT)) do
    holds.release(hold_in(entry), 'cancelled')
  end
end

-- For when Redis has been away, so that no client could renew.
function holds.renew_all()
  for _, entry in ipairs(call('ZRANGE', keys.holds, 0, -1)) do
    holds.renew(hold_in(entry))
  end
end

return holds
