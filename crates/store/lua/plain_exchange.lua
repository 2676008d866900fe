-- The usual exchange, which only forgets finished jobs and takes from queues that have no limits. It does and answers
-- what exchange.lua would, for less: Redis builds every function of a script anew at each call.

if call('HGET', FENCES, args.identity) ~= args.fence then
  return false
end
begin_writing()
if args.changes then
  call('HSET', FENCES, args.identity, args.next_fence)
  call_with('HDEL', args.held, args.done)
end

local function take_from_queue(take, count, taken)
  take_from_list(take, count, taken)
  return call('EXISTS', take.key) == 1 and 'more' or 'nothing'
end

local fetched, is_stale = {}, (call('HGET', KEYS[1], 'version') or '') ~= args.controls
for _, takes in ipairs(is_stale and {} or args.fetches) do
  local room = 0
  for _, take in ipairs(takes) do
    local taken = {}
    local is_made, left = pcall(take_from_queue, take, room + take.share, taken)
    room = room + take.share - #taken
    fetched[#fetched + 1] = is_made and { 'jobs', taken, 'left', left }
      or { 'jobs', taken, 'left', 'refused', 'cause', tostring(left) }
  end
end
return conclude(fetched, is_stale)
