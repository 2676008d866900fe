-- Sets fields of the controls, or with an empty value removes them. Returns how many were added or removed.

begin_writing()
local changed = 0
while cursor < #ARGV do
  local field, value = arg(), arg()
  changed = changed + (value == '' and call('HDEL', CONTROLS, field) or call('HSET', CONTROLS, field, value))
end
revise_controls()
return changed
