-- The size of each queue or waitlist, with the jobs that are aside, and its next job if that is of a modest size.

local found = {}
for index, list in ipairs(args.lists) do
  local size, cause = try('LLEN', list.key)
  local is_mistyped = cause and string.find(cause, 'WRONGTYPE', 1, true)
  size = size or 0
  local first = size > 0 and list.registry and call('LINDEX', list.key, -1) or ''
  size = size + (try('LLEN', list.aside) or 0)
  found[index] = { 'size', size, 'first', #first <= args.budget and first or '', 'is_mistyped', is_mistyped and 1 or 0 }
end
return found
