-- Sets fields of the controls, or with an empty value removes them.

begin_writing()
while cursor < #ARGV do
  local field, value = arg(), arg()
  if value == '' then call('HDEL', CONTROLS, field) else call('HSET', CONTROLS, field, value) end
end
revise_controls()
