-- Requests to cancel jobs.
--
-- Each request is a key with the value 'asked', which a pool replaces with its answer. The open requests are also in an
-- index, scored in the order of their asking. Pools copy the index, and ask only about the jids that it has.

local keys = require('keys')
local commands = require('commands')
local call = commands.call

local cancellations = {}

-- No request stands for longer, in milliseconds.
local LONGEST = 30 * 86400 * 1000
-- An answer is kept for this long, for whoever is waiting to hear.
local ANSWER_LIFETIME = 300000
-- The member of the index that has the last score. No job has this jid.
local LAST = ''
-- The controls say until when any request may stand. Earlier releases keep no index, and write that time without this
-- ending, which tells pools to ask about every job.
local ALL_INDEXED = '.0'

local function extend_controls(lasts_until)
  local known = call('HGET', keys.controls, 'cancelling')
  local is_indexed = not known or string.sub(known, -#ALL_INDEXED) == ALL_INDEXED
  lasts_until = math.max(lasts_until, tonumber(known or 0))
  call('HSET', keys.controls, 'cancelling', string.format('%d', lasts_until) .. (is_indexed and ALL_INDEXED or ''))
  require('controls').revise()
  return lasts_until
end

-- The requests stand for `lasts` milliseconds.
function cancellations.ask(jids, lasts)
  local now = commands.clock()
  local score = math.max(now * 1000, tonumber(call('ZSCORE', keys.cancellations, LAST) or 0))
  for _, jid in ipairs(jids) do
    score = score + 1
    call('SET', keys.cancellation .. jid, 'asked', 'PX', string.format('%d', lasts))
    call('ZADD', keys.cancellations, string.format('%d', score), jid)
  end
  call('ZADD', keys.cancellations, string.format('%d', score), LAST)
  call('ZREMRANGEBYSCORE', keys.cancellations, '-inf', string.format('%d', (now - LONGEST) * 1000))
  call('PEXPIRE', keys.cancellations, string.format('%d', extend_controls(now + lasts) - now))
end

function cancellations.is_asked(jid)
  local key = keys.cancellation .. jid
  -- GETEX counts as a write, so Redis does not track the key. An ACL may forbid it.
  local state, refusal = commands.try('GETEX', key)
  if refusal then
    state = call('GET', key)
    if not state then
      commands.untrack(key)
    end
  end
  return state == 'asked'
end

-- A later job with the same jid is left alone.
function cancellations.answer(jid, answer)
  call('SET', keys.cancellation .. jid, answer, 'PX', ANSWER_LIFETIME)
  call('ZREM', keys.cancellations, jid)
end

-- Up to `count` of the stored jobs that a command has cancelled, for a pool to log.
function cancellations.take_notices(count)
  local payloads = {}
  for index = 1, count do
    payloads[index] = commands.try('RPOP', keys.cancelled) or nil
    if not payloads[index] then
      break
    end
  end
  return payloads
end

return cancellations
