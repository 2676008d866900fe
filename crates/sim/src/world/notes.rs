//! The checks on what an engine does and says. A note excuses nothing until the world has borne it out.

use posse_engine::boot::TOO_SLOW;
use posse_engine::{Effect, Note};
use posse_job::Job;
use posse_protocol::exchange::Request;
use posse_protocol::pool::Notice;
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{JobId, RunnerId};

use super::World;
use crate::ledger::PoolId;
use crate::runner::Runner;
use crate::scenario::Happening;
use crate::stage::Stage;
use crate::time::seconds;
use crate::work::{BROKEN_QUEUE, Behaviour, Jid};

impl World<'_> {
    pub fn check_effect(&mut self, id: PoolId, effect: &Effect) {
        let (config, is_sequential) = (&self.scenario.config, self.scenario.is_sequential());
        match effect {
            Effect::Note(note) => return self.check_note(id, note),
            Effect::Order(runner, Order::Abort { id: job, .. }) => self.check_abort(id, *runner, *job),
            _ => {}
        }
        let pool = self.pools.get_mut(&id).unwrap();
        let record = &mut pool.record;
        match effect {
            Effect::Launch(runner, kind) => {
                let copies = pool.runners.values().filter(|runner| runner.kind == *kind).count();
                assert!(copies < config.settings.max_app_copies, "{runner:?} is a copy too many");
                assert!(!pool.is_quiet, "a quiet pool boots a runner");
                record.reasons -= i64::from(pool.is_ready);
                assert!(record.reasons >= 0, "{runner:?} is booted for no reason");
            }
            Effect::Kill(runner) => {
                let has_served = pool.runners[runner].stage >= Stage::Serving;
                let is_unwanted = pool.is_quiet || (record.was_commanded && !pool.is_ready);
                assert!(
                    is_unwanted || has_served || pool.runners[runner].is_failing(),
                    "the boot of {runner:?} is wasted"
                );
            }
            // That takes a thread too.
            Effect::Inflate(..) => record.idle_since = None,
            Effect::Task(..) => assert!(!pool.is_quiet, "a quiet pool starts a job"),
            Effect::Request(Request::Exchange(exchange)) => {
                assert!(!pool.is_quiet || exchange.room() == 0, "a quiet pool fetches");
                for (_, counter) in &exchange.refunds {
                    self.ledger.rules.note_refund(self.clock.get(), (counter.subject.clone(), counter.key));
                }
            }
            Effect::Order(_, Order::Abort { .. }) => {
                record.reasons += 1;
                // With one copy there is no way to replace a runner but to go without.
                record.has_lost_runner |= config.settings.max_app_copies == 1 || is_sequential;
            }
            Effect::Notify(Notice::Failed(cause)) if cause.starts_with(TOO_SLOW) => {
                assert!(record.was_slow || record.was_frozen, "{id:?} was not slow to load");
            }
            Effect::Notify(Notice::Quiet { .. }) => {
                // A pool that loses its first runner gives up.
                let was_asked = record.was_commanded || record.has_quieting_runner;
                let has_reason = was_asked || !pool.is_ready || self.ledger.revoked.contains_key(&id);
                assert!(has_reason, "{id:?} goes quiet unasked");
            }
            _ => {}
        }
    }

    /// A job is told to stop only if it is cancelled, or has run for as long as its class may.
    fn check_abort(&self, id: PoolId, runner: RunnerId, job: JobId) {
        let Some(run) = self.pools[&id].runners[&runner].run_of(job).and_then(|run| self.ledger.runs.get(&run)) else {
            return;
        };
        let limit = self.scenario.config.settings.workers.get(&run.class).and_then(|options| options.timeout);
        let is_overdue = limit.is_some_and(|limit| run.began + limit <= self.now() + seconds(0.001));
        assert!(is_overdue || self.ledger.cancellations.contains_key(&run.jid), "{:?} is stopped early", run.jid);
    }

    fn check_note(&mut self, id: PoolId, note: &Note) {
        let (pool, settings) = (&self.pools[&id], &self.scenario.config.settings);
        let is_hindered = |runner: &Runner| runner.has_frozen() || runner.is_stalled;
        let is_stuck = |job: &Job| {
            let behaviour = self.ledger.jobs[&Jid::of_job(job)].work.behaviour;
            behaviour == Behaviour::Stubborn || pool.runners.values().any(is_hindered)
        };
        let is_true = match note {
            Note::RunnerGone { runner, crash: Some(_), .. } => pool.runners[runner].has_crashed,
            Note::BootTimedOut(runner) => pool.runners[runner].is_failing(),
            Note::MoldLost(_) => {
                pool.record.was_frozen || pool.runners.values().all(|mold| mold.has_crashed || mold.is_stopped)
            }
            Note::Frozen(runner, _) => pool.runners[runner].has_frozen(),
            Note::Stalled(runner) => is_hindered(&pool.runners[runner]),
            Note::Stuck(job) | Note::StuckInHooks(job) => is_stuck(job),
            Note::OverMemory { runner, .. } => {
                let limit = settings.memory_limit.and_then(|limit| limit.hard.or(limit.soft));
                limit.is_some_and(|limit| pool.runners[runner].most_bytes > limit)
            }
            Note::Isolating(job) => self.ledger.jobs[&Jid::of_job(job)].runs_cut_short + self.ledger.losses >= 2,
            Note::PlaceRefused { job, .. } => *job.queue() == *BROKEN_QUEUE || !self.ledger.refused.is_empty(),
            Note::Crowded => {
                let is_short = |happening: &Happening| {
                    matches!(happening, Happening::RedisIsFull(_) | Happening::RedisIsCrowded(..))
                };
                self.scenario.script.iter().any(|(_, happening)| is_short(happening))
            }
            Note::Refused(_) | Note::BeatRefused(_) | Note::SourceRefused(..) => false,
            Note::LeaseLost => self.ledger.revoked[&id] < self.fleet[pool.host].troubled_until + 2 * settings.lease,
            _ => true,
        };
        assert!(is_true, "{id:?} has no cause to say {note:?}");
        self.credit(id, note);
    }

    /// Records what a true note entitles the pool to: another boot, or a wait for one.
    fn credit(&mut self, id: PoolId, note: &Note) {
        let pool = self.pools.get_mut(&id).unwrap();
        if let Note::Frozen(runner, _) = note
            && !pool.runners[runner].is_stalled
        {
            // To a job that holds Ruby's lock for that long, the kill is a fair blow.
            pool.runners[runner].runs().for_each(|run| self.ledger.struck(run));
        }
        let record = &mut pool.record;
        match note {
            Note::Isolating(_) => {
                record.reasons += 2;
                record.has_lost_runner |= self.scenario.is_sequential();
            }
            Note::RunnerGone { crash: Some(_), .. }
            | Note::BootTimedOut(_)
            | Note::Frozen(..)
            | Note::Stalled(_)
            | Note::Stuck(_)
            | Note::StuckInHooks(_)
            | Note::OverMemory { .. } => {
                record.reasons += 1;
                record.has_lost_runner = true;
            }
            Note::RunnerReady(runner) if pool.runners[runner].kind == Kind::Ruby => record.has_lost_runner = false,
            _ => {}
        }
    }
}
