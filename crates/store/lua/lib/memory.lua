-- How full Redis is.

local commands = require('commands')

local memory = {}

local share

-- The share of `maxmemory` that is in use. It is 0 if there is no limit, or if an ACL forbids the question.
function memory.share()
  if not share then
    local info = commands.try('INFO', 'memory') or ''
    local function figure(name)
      return tonumber(string.match(info, '\n' .. name .. ':(%d+)')) or 0
    end
    local limit = figure('maxmemory')
    share = limit > 0 and (figure('used_memory') - figure('mem_not_counted_for_evict')) / limit or 0
  end
  return share
end

return memory
