-- Sets fields of the controls, and removes those that come with no value.

begin_writing()
for _, change in ipairs(args.changes) do
  if change.value then
    call('HSET', CONTROLS, change.field, change.value)
  else
    call('HDEL', CONTROLS, change.field)
  end
end
revise_controls()
