-- The name of every key, for Lua, Rust and Ruby alike. docs/reliability.md says what each holds.
--
-- A name that ends in a colon is a prefix. The number in Posse's keys is the format that introduced them.
-- Rust reads this file as it compiles, so keep each entry on one line, in this form.

return {
  -- Sidekiq's.
  queue = 'queue:',
  queues = 'queues',
  schedule = 'schedule',
  dead = 'dead',
  processes = 'processes',
  processed = 'stat:processed',
  failed = 'stat:failed',

  -- sidekiq-limit_fetch's.
  limit_fetch = 'limit_fetch:',

  -- Pools, and the jobs that they hold.
  held = 'posse:1:held:',
  large = 'posse:3:large:',
  leases = 'posse:1:leases',
  fences = 'posse:1:fences',
  revoked = 'posse:1:revoked',
  pulse = 'posse:1:pulse',

  -- Pauses and limits.
  controls = 'posse:1:controls',
  class_slots = 'posse:1:slots:',
  class_starts = 'posse:1:starts:',
  slots = 'posse:2:slots:',
  starts = 'posse:2:starts:',
  isolated = 'posse:2:isolated:',
  contenders = 'posse:2:line:',

  -- Waitlists.
  lane = 'posse:2:lane:',
  ready = 'posse:2:lanes:',
  resting = 'posse:2:resting:',
  sizes = 'posse:2:sizes:',
  usage = 'posse:2:usage:',
  sorter = 'posse:2:sorter:',

  -- Commands that change stored jobs.
  editor = 'posse:1:sifting',
  queue_aside = 'posse:1:aside:',
  queue_asides = 'posse:1:asides',
  lane_aside = 'posse:2:aside:',
  lane_asides = 'posse:2:asides',

  -- What follows a job.
  lock = 'posse:1:unique:',
  cancellation = 'posse:2:cancel:',
  cancellations = 'posse:3:cancellations',
  cancelled = 'posse:2:cancelled',
  batch = 'posse:2:batch:',
  members = 'posse:2:members:',
  batches = 'posse:2:batches',
  holds = 'posse:3:holds',
  batch_call = 'posse:2:batch-call:',

  -- Reports to the app.
  reports = 'posse:3:reports:',
  reported = 'posse:3:reported',
  reader = 'posse:3:reader:',
  has_hooks = 'posse:3:hooks',

  -- The rest.
  app = 'posse:2:app',
  daemons = 'posse:3:daemons',
  ticks = 'posse:1:ticks',
  history = 'posse:2:history:',
  backtrace = 'posse:2:backtrace:',
}
