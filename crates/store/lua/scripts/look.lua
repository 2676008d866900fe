-- Reads the controls, and finds which of a pool's queues and waitlists have jobs. Reading the empty ones asks Redis for
-- a message at their next change.
--
-- Input
--   KEYS                the controls, and then the queues and the waitlists
--   identity, fence     the pool, and what Redis must have on record for it
-- Reply
--   false if the fence is not the pool's, or else:
--   controls            the whole hash
--   found               the position of each key that exists, where the first after the controls is 0

local args = ...
local keys = require('keys')
local commands = require('commands')
local call = commands.call

if call('HGET', keys.fences, args.identity) ~= args.fence then
  return false
end

local cancelling_until = tonumber(call('HGET', keys.controls, 'cancelling') or '')
if cancelling_until and cancelling_until < commands.clock() then
  call('HDEL', keys.controls, 'cancelling')
  require('controls').revise()
end

-- The search goes by halves, because Redis before 7.2 walks all the declared keys at each read.
local found = {}
local function search(first, last)
  if last - first < 1000 and call('EXISTS', unpack(KEYS, first, last)) == 0 then
    return
  elseif first == last then
    found[#found + 1] = first - 2
  else
    local middle = math.floor((first + last) / 2)
    search(first, middle)
    search(middle + 1, last)
  end
end

search(2, #KEYS)
return { 'controls', call('HGETALL', keys.controls), 'found', found }
