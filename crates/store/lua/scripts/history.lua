-- Adds one daemon's last few seconds to the fleet's history. Every key expires, and every hash has a greatest size.
--
-- Input
--   buckets             for each hash: its `key`, the seconds that it `lasts`, and by field its `sums` to add, its
--                       `peaks` to keep the greatest of, and its `lists` of counts to add one by one
-- Reply
--   none

local args = ...
local call = require('commands').call

local MOST_FIELDS = 2000

local function merge(key, field, combine)
  local old = call('HGET', key, field)
  if old or call('HLEN', key) < MOST_FIELDS then
    call('HSET', key, field, combine(old))
  end
end

for _, bucket in ipairs(args.buckets) do
  for field, amount in pairs(bucket.sums) do
    merge(bucket.key, field, function(old) return string.format('%d', (old or 0) + amount) end)
  end
  for field, amount in pairs(bucket.peaks) do
    merge(bucket.key, field, function(old) return string.format('%d', math.max(old or 0, amount)) end)
  end
  for field, counts in pairs(bucket.lists) do
    merge(bucket.key, field, function(old)
      local index = 0
      for count in string.gmatch(old or '', '%d+') do
        index = index + 1
        counts[index] = (counts[index] or 0) + count
      end
      return table.concat(counts, ' ')
    end)
  end
  call('EXPIRE', bucket.key, bucket.lasts)
end
