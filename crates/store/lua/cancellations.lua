-- Which of a pool's jobs somebody wants cancelled. It is asked only while the controls say that there may be any.

local NOTICES = 'posse:2:cancelled'

-- Any that the payload holds, since Redis does not parse it. The pool knows which is the job's own.
local function add_jids(payload, jids)
  local _, at = string.find(payload, '"jid"', 1, true)
  for _ = 1, 1000 do
    if not at then
      return
    end
    jids[#jids + 1] = string.match(payload, '^%s*:%s*"([^"]*)"', at + 1)
    at = select(2, string.find(payload, '"jid"', at, true))
  end
end

-- `jids` are those of jobs that the pool had already, and `results` those of its takes.
local function asked_among(jids, results)
  local asked = {}
  for _, result in ipairs(results) do
    for _, payload in ipairs(result[2]) do
      add_jids(payload, jids)
    end
  end
  for _, jid in ipairs(jids) do
    asked[#asked + 1] = call('GET', 'posse:2:cancel:' .. jid) == 'asked' and jid or nil
  end
  if tonumber(call('HGET', CONTROLS, 'cancelling') or math.huge) < clock() then
    call('HDEL', CONTROLS, 'cancelling')
    revise_controls()
  end
  return asked
end

-- Whoever asked may be waiting to hear. A later job with the same jid is left alone.
local function answer_cancellations(answers)
  for jid, answer in pairs(answers) do
    call('SET', 'posse:2:cancel:' .. jid, answer, 'PX', 300000)
  end
end

-- Stored jobs that a command has cancelled, for a pool to log.
local function take_notices()
  local payloads = {}
  repeat
    local payload = try('RPOP', NOTICES)
    payloads[#payloads + 1] = payload or nil
  until not payload or #payloads == 100
  return payloads
end

