-- Records facts of the app and their lifetime in one step, so that a failover cannot leave them to last for ever.
--
-- Input
--   fields              the value of each field to set
--   lifetime            in seconds
-- Reply
--   none

local args = ...
local keys = require('keys')
local call = require('commands').call

for field, value in pairs(args.fields) do
  call('HSET', keys.app, field, value)
end
call('EXPIRE', keys.app, args.lifetime)
