-- One pool's round trip: settle what has finished, then take what there is room for.
--
-- Input
--   KEYS                  the controls and the lists to take from; Redis before 7.2 tracks only declared keys
--   identity, held        the pool, and the key of its hash of jobs
--   large, large_from     the prefix of its large jobs' keys, and the bytes from which a job is large
--   fence, next_fence     what Redis must have on record for the pool, and what it has after a change
--   changes               whether anything is being settled
--   controls              the version of the controls that the pool knows
--   fetches               lists of takes; see lib/taking
--   first_id, budget, max_job_size, dead    see lib/holding
-- Input that is left out when it is empty, in the order of use
--   write_backs           see lib/write_backs
--   new_slots             the `key` and `field` of each slot to add
--   tallies               see lib/batches
--   answers               the answer to each cancelled jid
--   done, done_large      the fields of the jobs that are finished with, and the keys of the large ones
--   usage                 by waitlist `name`: the lanes `charged`, with `micros` and `weights`; the lanes `left`
--   refunds               the `key` and `field` of each start that did not happen
--   refunded_lanes        the waitlist's `name` and the `lane` of each lane that may be resting for one of those starts
--   verdicts              the waitlist's `name`, the `lane`, and what lib/lanes calls a verdict
--   moves, key_paths      see lib/moves
--   freed                 the `key` and `field` of each slot to free
--   unlocks, renewals     a `lock` and perhaps a `successor` for each; locks
--   sorted                the keys of the queues that the pool no longer keeps other pools from
--   notices               how many cancelled jobs to take for the log
-- Reply
--   false if the fence is not the pool's, or else:
--   is_recorded           whether Redis now has `next_fence`
--   is_stale              whether the pool must read the controls again
--   moved, fetched        a result for each move and for each take
--   oversized             how many jobs went to `dead` for their size
--   callback_queues       the queues that were given a batch's callback
--   notices               the payloads of cancelled jobs

local args = ...
local keys = require('keys')
local commands = require('commands')
local call = commands.call

if call('HGET', keys.fences, args.identity) ~= args.fence then
  return false
end
commands.begin_writing()

local NONE = {}
local pool = {
  identity = args.identity, held = args.held, large = args.large, large_from = args.large_from,
  next_id = args.first_id, budget = args.budget, max_job_size = args.max_job_size, dead = args.dead,
  key_paths = args.key_paths, oversized = 0, is_stale = false,
}

-- The number is recorded first, so that the pool can tell what an error midway has left undone.
if args.changes then
  call('HSET', keys.fences, args.identity, args.next_fence)
end

if args.write_backs then
  require('write_backs').all(pool, args.write_backs)
end
for _, slot in ipairs(args.new_slots or NONE) do
  pcall(require('slots').add, slot.key, pool.held, slot.field)
end

-- Counting a member twice does no harm, so it comes before the jobs are let go.
if args.tallies then
  require('holds').cancel_those_of(args.tallies)
  require('batches').tally_all(args.tallies)
  require('batches').advance()
end
for jid, answer in pairs(args.answers or NONE) do
  require('cancellations').answer(jid, answer)
end
commands.call_with('HDEL', pool.held, args.done or NONE)
for _, key in ipairs(args.done_large or NONE) do
  call('DEL', key)
end

for _, usage in ipairs(args.usage or NONE) do
  local lanes = require('lanes')
  local waitlist = lanes.waitlist(usage.name)
  for index, lane in ipairs(lanes.get_all(waitlist, usage.charged)) do
    lanes.charge(lane, usage.micros[index] / 1000, usage.weights[index])
  end
  for _, lane in ipairs(lanes.get_all(waitlist, usage.left)) do
    lanes.let_go(lane)
  end
end
local has_refunded = false
for _, refund in ipairs(args.refunds or NONE) do
  has_refunded = require('limits').refund(pool, refund.key, refund.field) or has_refunded
end
for _, refunded in ipairs(has_refunded and args.refunded_lanes or NONE) do
  local lanes = require('lanes')
  lanes.wake_if_timed(lanes.get(lanes.waitlist(refunded.name), refunded.lane))
end
for _, verdict in ipairs(args.verdicts or NONE) do
  local lanes = require('lanes')
  lanes.follow_verdict(lanes.get(lanes.waitlist(verdict.name), verdict.lane), verdict)
end

local moved = args.moves and require('moves').make(pool, args.moves) or NONE
if package.loaded.lanes then
  package.loaded.lanes.save()
end

-- These slots are free already, but only the next take under their limit would sweep them away.
for _, slot in ipairs(args.freed or NONE) do
  require('slots').free(slot.key, pool.held, slot.field)
end
for _, unlock in ipairs(args.unlocks or NONE) do
  require('locks').release(unlock.lock, unlock.successor)
end
for _, lock in ipairs(args.renewals or NONE) do
  require('locks').renew(lock)
end
for _, queue in ipairs(args.sorted or NONE) do
  if call('GET', keys.sorter .. queue) == pool.identity then
    call('DEL', keys.sorter .. queue)
  end
end

local fetched = {}
pool.is_stale = (call('HGET', keys.controls, 'version') or '') ~= args.controls
for _, takes in ipairs(not pool.is_stale and args.fetches or NONE) do
  require('taking').fetch(pool, takes, fetched)
end
if package.loaded.slots and next(package.loaded.slots.changed_queues) then
  require('limit_fetch').show_slots()
end

local has_taken = pool.next_id > args.first_id
if has_taken and not args.changes then
  call('HSET', keys.fences, args.identity, args.next_fence)
end
return {
  'is_recorded', args.changes or has_taken,
  'is_stale', pool.is_stale,
  'moved', moved,
  'fetched', fetched,
  'oversized', pool.oversized,
  'callback_queues', package.loaded.batches and package.loaded.batches.callback_queues or NONE,
  'notices', args.notices and require('cancellations').take_notices(args.notices) or NONE,
}
