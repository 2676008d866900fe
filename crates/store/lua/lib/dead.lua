-- Sidekiq's dead set.

local keys = require('keys')
local commands = require('commands')

local dead = {}

-- Adds a job, and trims the set as Sidekiq does. `limits` has `now`, the `oldest` score and the `last_rank` to remove.
function dead.bury(limits, payload)
  commands.call('ZADD', keys.dead, limits.now, payload)
  commands.try('ZREMRANGEBYSCORE', keys.dead, '-inf', limits.oldest)
  commands.try('ZREMRANGEBYRANK', keys.dead, 0, limits.last_rank)
end

return dead
