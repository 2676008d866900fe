//! Due jobs in an app that has client middleware. They are held while Ruby looks at them, so a crash loses none.
//!
//! A runner takes them one at a time and in order, so its first is the one that is in the middleware. A job that hangs
//! there, or is there at repeated crashes, goes on without it, as one does on which the middleware raises.

use std::time::Duration;

use posse_job::retry::Failure;
use posse_job::{Changes, Job, due, expiry};
use posse_protocol::runner::{Kind, Order};
use posse_protocol::{JobId, Moment, Put, RunnerId};

use crate::capacity::open_runner;
use crate::context::Context;
use crate::effect::Note;
use crate::jobs::{Held, Jobs, Overdue, Stage};
use crate::runners::{Cause, Runners};
use crate::settle::{Outcome, settle};

/// How many are taken from each set at a time. The next are taken while Ruby still has half of that to do.
const BATCH: usize = 100;
/// How long the middleware gets for one job. It cannot be told to stop, so after that its runner is replaced.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// The payload key that counts the crashes at which a job was in the middleware, and how many it may meet.
const CRASHES: &str = "posse_middleware_crashes";
const MAX_CRASHES: u32 = 2;

#[derive(Default)]
pub(crate) struct DueJobs {
    pub are_waiting: bool,
    /// When a job last left the middleware, or had an excuse for staying.
    moved_at: Moment,
}

impl DueJobs {
    pub fn has_room(&self, jobs: &Jobs) -> bool {
        self.are_waiting && jobs.due() <= BATCH / 2
    }

    pub fn room(&mut self, jobs: &Jobs) -> usize {
        if !self.has_room(jobs) {
            return 0;
        }
        self.are_waiting = false;
        BATCH
    }

    pub fn admit(&mut self, cx: &mut Context<'_>, jobs: &mut Jobs, runners: &Runners, held: Held) {
        let (id, job) = (held.hold.id, held.job.clone());
        jobs.insert(held, Stage::Due);
        jobs.end_isolation(id);
        if crashes(&job) >= MAX_CRASHES {
            cx.note(Note::SkipsMiddleware(job));
            enqueue(cx, jobs, id, &Changes::default());
        } else if let Some(runner) = open_runner(cx, jobs, runners, Kind::Ruby) {
            cx.order(runner, Order::Prepare { id, job: job.as_str().to_owned() });
            jobs.assign(id, Stage::Due, Some(runner), cx.now);
        } else {
            return settle(cx, jobs, id, Outcome::HandedBack);
        }
        self.are_waiting = true;
    }

    /// `changes` is `None` if the middleware cancelled the push.
    pub fn prepared(
        &mut self,
        cx: &mut Context<'_>,
        jobs: &mut Jobs,
        runner: RunnerId,
        id: JobId,
        changes: Option<&Changes>,
    ) {
        let Some(held) = jobs.on(runner, id).filter(|held| is_due(held)) else { return };
        self.moved_at = cx.now;
        let was_stuck = held.overdue.is_some();
        if let Some(changes) = changes {
            enqueue(cx, jobs, id, changes);
        } else {
            cx.note(Note::StoppedByMiddleware(held.job.clone()));
            settle(cx, jobs, id, Outcome::Stopped);
        }
        if was_stuck {
            each_in(jobs, runner, |held| held.overdue = None);
        }
    }

    /// Once a job has been in the middleware for too long, it is stuck, and so are those behind it.
    pub fn tend(&mut self, cx: &mut Context<'_>, jobs: &mut Jobs, runners: &Runners) {
        let Some(first) = jobs.iter().find(|held| is_due(held)) else { return };
        let Some(runner) = first.runner() else { return };
        if first.overdue.is_none() {
            // Some other job may be holding Ruby's lock.
            if runners.is_silent(runner) {
                self.moved_at = cx.now;
            }
            if !cx.is_due(first.since().max(self.moved_at) + TIME_LIMIT) {
                return;
            }
            cx.note(Note::StuckInMiddleware(first.job.clone()));
        }
        let stuck = || Overdue { failure: Failure::default(), since: cx.now, is_stuck: true, is_traced: true };
        each_in(jobs, runner, |held| _ = held.overdue.get_or_insert_with(|| stuck().into()));
    }
}

pub(crate) fn first_in(jobs: &Jobs, runner: RunnerId) -> Option<JobId> {
    jobs.iter().find(|held| is_due(held) && held.runner() == Some(runner)).map(|held| held.hold.id)
}

/// What becomes of the job that was in the middleware as its runner ended.
pub(crate) fn cut_short(held: &Held, cause: &Cause) -> Outcome {
    let count = match cause {
        _ if held.overdue.is_some() => MAX_CRASHES,
        Cause::Crash(_) | Cause::Freeze | Cause::Memory => crashes(&held.job) + 1,
        Cause::Stop | Cause::StuckJob | Cause::Successor => return Outcome::HandedBack,
    };
    Outcome::CutShort(held.job.edit().set(CRASHES, count).finish())
}

fn enqueue(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, changes: &Changes) {
    let Some(held) = jobs.get(id) else { return };
    let job = held.job.edit().apply(changes).remove(CRASHES).finish();
    let job = expiry::fallen_due(job, held.due_at, cx.config.settings.expires_in(&held.job));
    let put = Put::push(due::prepare(&job, cx.time, cx.config.policy.time_unit), cx.time);
    settle(cx, jobs, id, Outcome::Passed(Some(put)));
}

fn crashes(job: &Job) -> u32 {
    job.get(CRASHES).unwrap_or(0)
}

fn is_due(held: &Held) -> bool {
    matches!(held.stage(), Stage::Due)
}

fn each_in(jobs: &mut Jobs, runner: RunnerId, mut change: impl FnMut(&mut Held)) {
    for id in jobs.select(|held| is_due(held) && held.runner() == Some(runner)) {
        jobs.get_mut(id).into_iter().for_each(&mut change);
    }
}

#[cfg(test)]
mod tests {
    use posse_protocol::{Set, Source};

    use super::*;
    use crate::testing::Bench;

    /// How many of three jobs are stuck after 58 seconds. The first may be answered after 29.
    fn stuck(is_answered: bool, is_silent: bool) -> usize {
        let (mut bench, mut jobs, mut due) = (Bench::new(), Jobs::default(), DueJobs::default());
        let (mut runners, runner) = (Runners::new(&bench.cx()), RunnerId::FIRST);
        runners.ready(&mut bench.cx(), runner);
        for id in 1..=3 {
            let id = bench.hold(&mut jobs, id, "");
            jobs.assign(id, Stage::Due, Some(runner), bench.now);
        }
        for second in 1..59 {
            runners.tend(&mut bench.after(1.0), &jobs, false);
            if !is_silent {
                runners.pong(runner, bench.now);
            }
            if is_answered && second == 29 {
                due.prepared(&mut bench.cx(), &mut jobs, runner, JobId(1), Some(&Changes::default()));
            }
            due.tend(&mut bench.cx(), &mut jobs, &runners);
        }
        jobs.iter().filter(|held| held.overdue.is_some()).count()
    }

    #[test]
    fn each_job_gets_its_own_time_and_none_counts_while_the_runner_is_silent() {
        assert_eq!([stuck(false, false), stuck(true, false), stuck(false, true)], [3, 0, 0]);
    }

    #[test]
    fn more_are_taken_once_half_a_batch_is_left() {
        let (mut bench, mut jobs, mut due) = (Bench::new(), Jobs::default(), DueJobs::default());
        let mut runners = Runners::new(&bench.cx());
        runners.ready(&mut bench.cx(), RunnerId::FIRST);
        for id in 1..=51 {
            let held = bench.taken(Source::Due(Set::Schedule), id, "");
            due.admit(&mut bench.cx(), &mut jobs, &runners, held);
        }
        assert_eq!(due.room(&jobs), 0);
        due.prepared(&mut bench.cx(), &mut jobs, RunnerId::FIRST, JobId(1), None);
        assert!(bench.seen().ends_with("Prepare StoppedByMiddleware"));
        assert_eq!([due.room(&jobs), due.room(&jobs)], [100, 0]);
    }

    #[test]
    fn a_job_skips_the_middleware_once_it_has_hung_there_or_met_two_crashes() {
        let crash = || Cause::Crash("SIGKILL".into());
        for (members, cause, is_stuck, effects) in [
            ("", Cause::Stop, false, None),
            ("", crash(), false, Some("Prepare")),
            (r#""posse_middleware_crashes":1"#, Cause::Freeze, false, Some("SkipsMiddleware")),
            ("", Cause::StuckJob, true, Some("SkipsMiddleware")),
        ] {
            let (mut bench, mut jobs, mut due) = (Bench::new(), Jobs::default(), DueJobs::default());
            let mut runners = Runners::new(&bench.cx());
            runners.ready(&mut bench.cx(), RunnerId::FIRST);
            let held = bench.taken(Source::Due(Set::Schedule), 1, members);
            due.admit(&mut bench.cx(), &mut jobs, &runners, held);
            bench.take_effects();
            due.tend(&mut bench.after(if is_stuck { 30.0 } else { 29.9 }), &mut jobs, &runners);
            assert_eq!(bench.seen(), if is_stuck { "StuckInMiddleware" } else { "" });
            assert_eq!([1, 2].map(|runner| first_in(&jobs, RunnerId(runner))), [Some(JobId(1)), None]);

            let Outcome::CutShort(job) = cut_short(jobs.get(JobId(1)).unwrap(), &cause) else {
                assert_eq!(effects, None);
                continue;
            };
            assert!(crashes(&job) > 0);
            let mut again = bench.taken(Source::Due(Set::Schedule), 2, "");
            again.job = job;
            due.admit(&mut bench.cx(), &mut jobs, &runners, again);
            assert_eq!(Some(bench.seen().as_str()), effects);
        }
    }

    #[test]
    fn the_jobs_behind_a_stuck_one_are_stuck_until_it_moves() {
        let (mut bench, mut jobs, mut due) = (Bench::new(), Jobs::default(), DueJobs::default());
        let runners = Runners::new(&bench.cx());
        for (id, stage, runner) in [(1, Stage::Due, 1), (2, Stage::Due, 1), (3, Stage::Due, 2), (4, Stage::Running, 1)]
        {
            let id = bench.hold(&mut jobs, id, "");
            jobs.assign(id, stage, Some(RunnerId(runner)), bench.now);
        }
        due.tend(&mut bench.after(30.0), &mut jobs, &runners);
        assert_eq!(jobs.select(|held| held.overdue.is_some()), [JobId(1), JobId(2)]);
        due.prepared(&mut bench.cx(), &mut jobs, RunnerId::FIRST, JobId(1), Some(&Changes::default()));
        assert_eq!(jobs.select(|held| held.overdue.is_some()), []);
    }
}
