-- Asks that the jobs with these jids be cancelled, for `lasts` milliseconds. The controls say until when any is asked.

begin_writing()
for _, jid in ipairs(args.jids) do
  call('SET', 'posse:2:cancel:' .. jid, 'asked', 'PX', args.lasts)
end
local last = math.max(clock() + args.lasts, tonumber(call('HGET', CONTROLS, 'cancelling') or 0))
call('HSET', CONTROLS, 'cancelling', string.format('%d', last))
revise_controls()
