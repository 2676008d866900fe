-- Reads a page of the index of requests to cancel.
--
-- Input
--   from, count         the least score, as text, and the most requests to read
-- Reply
--   jids                those of the page
--   last                the score of its last request, or false if it has none
--   total               how many the whole index has

local args = ...
local keys = require('keys')
local call = require('commands').call

local jids = call('ZRANGEBYSCORE', keys.cancellations, args.from, '+inf', 'LIMIT', 0, args.count)
local last = jids[1] and call('ZSCORE', keys.cancellations, jids[#jids])
return { 'jids', jids, 'last', last and string.format('%d', last) or false, 'total', call('ZCARD', keys.cancellations) }
