-- Removes every trace of a pool that holds nothing.
--
-- Input
--   identity, held      the pool, and the key of its hash of jobs
--   host_slot           the key of its host's slot for a suspect
-- Reply
--   whether the pool held nothing

local args = ...
local keys = require('keys')
local commands = require('commands')
local slots = require('slots')
local call = commands.call

local identity = args.identity
if call('EXISTS', args.held) == 1 then
  return false
end
call('ZREM', keys.leases, identity)
call('HDEL', keys.fences, identity)
-- Counting sweeps away the slot of a job that is no longer held.
slots.count(args.host_slot)
commands.try('SREM', keys.processes, identity)
call('DEL', identity, identity .. ':work', identity .. ':workers', identity .. '-signals')
if call('EXISTS', keys.leases) == 0 then
  call('DEL', keys.pulse)
end
return true
