std = 'lua51'
read_globals = { 'redis', 'cjson', 'KEYS', 'ARGV' }
max_line_length = 120

-- The tests share the globals that support.lua defines.
files['crates/store/lua/tests'] = { allow_defined_top = true, read_globals = { 'keys', 'server' } }
