-- Releases or renews the lock of a unique job that no pool has settled.
--
-- Input
--   lock, successor     see lib/locks
--   is_kept             whether the job is to run again, so that its lock is renewed
-- Reply
--   none

local args = ...
local commands = require('commands')
local locks = require('locks')

commands.begin_writing()
if args.is_kept then
  locks.renew(args.lock)
else
  locks.release(args.lock, args.successor)
end
