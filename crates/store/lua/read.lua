-- Reads payloads until a number of bytes is reached, so that a run of huge jobs comes in several replies.

local budget, kind = tonumber(arg()), arg()
local found = {}

local function keep(name, payload)
  found[#found + 1] = { name, payload }
  budget = budget - #payload
  return budget > 0
end

if kind == 'held' then
  local held = arg()
  for index = cursor + 1, #ARGV do
    if not keep(ARGV[index], call('HGET', held, ARGV[index]) or '') then
      break
    end
  end
elseif kind == 'due' then
  local now, count = arg(), arg()
  for _, set in ipairs({ 'retry', 'schedule' }) do
    for _, payload in ipairs(call('ZRANGEBYSCORE', set, '-inf', now, 'LIMIT', 0, count)) do
      if not keep(set, payload) then
        break
      end
    end
  end
end
return found
