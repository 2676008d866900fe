-- Reads the controls, which are KEYS[1], and finds which of the other keys, all queues, hold jobs. Reading the empty
-- ones asks for a message at their next push.

if call('HGET', FENCES, args.identity) ~= args.fence then
  return false
end

-- By halves, because Redis before 7.2 goes through all the declared keys at each read.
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
return { 'controls', call('HGETALL', KEYS[1]), 'found', found }
