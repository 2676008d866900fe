-- Adds a job to the dead set, and trims that as Sidekiq does.

local function bury(payload)
  call('ZADD', 'dead', args.dead.now, payload)
  try('ZREMRANGEBYSCORE', 'dead', '-inf', args.dead.oldest)
  try('ZREMRANGEBYRANK', 'dead', 0, args.dead.last_rank)
end
