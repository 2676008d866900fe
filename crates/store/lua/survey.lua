-- The size of each queue in the arguments, and its next job if that is of a modest size.

local found = {}
for index, name in ipairs(ARGV) do
  local key = 'queue:' .. name
  local size = attempt('LLEN', key) or 0
  local first = size > 0 and call('LINDEX', key, -1) or ''
  found[index] = { size, #first <= 4194304 and first or '' }
end
return found
