-- Reports to the app of the jobs that Posse has ended in its place. A runner of the job's queue reads them.
--
-- Each queue has a list of them. An entry is the outcome, a space and the payload.

local keys = require('keys')
local commands = require('commands')
local try = commands.try

local reports = {}

-- In milliseconds, from the last report.
local LIFETIME = 86400000

local has_hooks

-- A report has the `queue` and the `outcome`. Unless it `is_wanted`, it is kept only if an app has said that it has
-- hooks. `read` gives the payload. A refusal is ignored, so that it cannot keep a cancelled job in Redis.
function reports.add(report, read)
  has_hooks = has_hooks or not report.is_wanted and try('EXISTS', keys.has_hooks)
  local list = keys.reports .. report.queue
  if (report.is_wanted or has_hooks == 1) and try('LPUSH', list, report.outcome .. ' ' .. read()) then
    try('PEXPIRE', list, LIFETIME)
    try('SADD', keys.reported, report.queue)
    try('PEXPIRE', keys.reported, LIFETIME)
  end
end

return reports
