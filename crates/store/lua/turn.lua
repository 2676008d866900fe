-- Commands that edit take turns. This takes or prolongs one, or with no `lasts` ends it. Says whether it is ours.

local editor = args.editor
begin_writing()
if (call('GET', editor.key) or editor.token) ~= editor.token then
  return 0
elseif args.lasts then
  call('SET', editor.key, editor.token, 'PX', args.lasts)
else
  call('DEL', editor.key)
end
return 1
