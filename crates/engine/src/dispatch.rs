//! Which job starts where.

use std::time::Duration;

use posse_job::retry::Failure;
use posse_job::{Job, compression};
use posse_protocol::runner::{Kind, Order, Task};
use posse_protocol::{JobId, Moment, RunnerId};

use crate::capacity::{Capacity, open_runner};
use crate::context::Context;
use crate::effect::Effect;
use crate::failure::{hand_back, log_failure};
use crate::jobs::{Held, Jobs, Stage};
use crate::patience::{PATIENCE, is_line_late};
use crate::reporting;
use crate::runners::Runners;
use crate::settle::unlocks_at_start;

/// How long a runner gets to start a job for which it has a free thread.
const START_LIMIT: Duration = Duration::from_secs(10);

/// Gives the jobs in line to runners, in order, for as long as those can take them.
pub(crate) fn dispatch(cx: &mut Context<'_>, jobs: &mut Jobs, runners: &Runners, capacity: &Capacity) {
    start_lone(cx, jobs, runners, capacity);
    for capsule in 0..cx.config.capsules.len() {
        let mut is_late = None;
        while let Some(held) = jobs.next_in_line(capsule) {
            let id = held.hold.id;
            if held.logged_failure.is_some() && held.kind == Kind::Native {
                // Only Ruby has hooks to hear of a failure.
                hand_back(cx, jobs, id);
                continue;
            }
            if jobs.is_jid_running(held) {
                jobs.advance(id, Stage::SameJid, cx.now);
                continue;
            }
            let Some(runner) = open_runner(cx, jobs, runners, held.kind) else { break };
            if capacity.has_free_thread(cx.config, jobs, capsule) {
                start(cx, jobs, id, runner);
            } else if capacity.uses_all_threads(cx.config, capsule)
                && may_queue_in(cx, runner, held, jobs)
                && !*is_late.get_or_insert_with(|| is_line_late(jobs, capsule, cx.now))
            {
                let start_by = held.since() + PATIENCE;
                send(cx, jobs, id, runner, None, Some(start_by));
            } else {
                break;
            }
        }
    }
}

fn start_lone(cx: &mut Context<'_>, jobs: &mut Jobs, runners: &Runners, capacity: &Capacity) {
    let Some(lone) = jobs.lone().filter(|lone| matches!(lone.stage(), Stage::Isolating)) else { return };
    let id = lone.hold.id;
    if jobs.is_jid_running(lone) {
        jobs.advance(id, Stage::SameJid, cx.now);
    } else if let Some(runner) = runners.serving(lone.kind)
        && runners.is_fit(lone.kind)
        && capacity.has_free_thread(cx.config, jobs, lone.capsule)
        && !jobs.is_in_use(runner)
    {
        start(cx, jobs, id, runner);
    }
}

/// A job may queue inside a runner if it is ready as it is, and the next thread to come free is sure to be there.
fn may_queue_in(cx: &Context<'_>, runner: RunnerId, held: &Held, jobs: &Jobs) -> bool {
    // The native runner's threads belong to no capsule, so it would start the job on another's.
    (held.kind == Kind::Ruby || cx.config.capsules.len() == 1)
        && jobs.count(held.capsule, Some(runner)) == jobs.on_threads(held.capsule)
        && jobs.preparing() == 0
        && !held.needs_admission
        && held.logged_failure.is_none()
        && !unlocks_at_start(held)
        && !compression::is_compressed(&held.job)
}

/// Takes a job that has a thread to its next step: sidekiq-throttled, its lock, its arguments, and the runner.
pub(crate) fn start(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, runner: RunnerId) {
    if let Some(held) = jobs.get(id).filter(|held| held.needs_admission && held.logged_failure.is_none()) {
        match compression::is_compressed(&held.job) {
            true => cx.emit(Effect::Inflate(id, held.job.clone())),
            false => ask(cx, runner, held, &held.job),
        }
        jobs.assign(id, Stage::Asking, Some(runner), cx.now);
    } else if jobs.get(id).is_some_and(|held| unlocks_at_start(held) && held.logged_failure.is_none()) {
        jobs.assign(id, Stage::Unlocking, Some(runner), cx.now);
    } else {
        inflate(cx, jobs, id, runner);
    }
}

fn ask(cx: &mut Context<'_>, runner: RunnerId, held: &Held, job: &Job) {
    cx.order(runner, Order::Admit { id: held.hold.id, queue: held.queue(), job: job.as_str().into() });
}

/// Redis has released the job's lock.
pub(crate) fn unlocked(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId) {
    if let Some(runner) = jobs.get(id).filter(|held| matches!(held.stage(), Stage::Unlocking)).and_then(Held::runner) {
        inflate(cx, jobs, id, runner);
    }
}

fn inflate(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, runner: RunnerId) {
    match jobs.get(id).filter(|held| held.logged_failure.is_none() && compression::is_compressed(&held.job)) {
        Some(held) => {
            cx.emit(Effect::Inflate(id, held.job.clone()));
            jobs.assign(id, Stage::Inflating, Some(runner), cx.now);
        }
        None => send(cx, jobs, id, runner, None, None),
    }
}

pub(crate) fn inflated(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, inflated: Result<Job, Box<Failure>>) {
    let Some(held) = jobs.get_mut(id).filter(|held| matches!(held.stage(), Stage::Asking | Stage::Inflating)) else {
        return;
    };
    match (inflated, held.runner()) {
        (Ok(job), Some(runner)) if held.needs_admission => ask(cx, runner, held, &job),
        (Ok(job), Some(runner)) => send(cx, jobs, id, runner, Some(job), None),
        (Ok(_), None) => {}
        (Err(failure), _) => {
            log_failure(cx, held, *failure, Duration::ZERO);
            await_hooks(cx, jobs, id);
        }
    }
}

/// Puts a job that has failed in line, for a thread on which its class's hooks can hear of that.
pub(crate) fn await_hooks(cx: &Context<'_>, jobs: &mut Jobs, id: JobId) {
    jobs.end_isolation(id);
    jobs.assign(id, Stage::Waiting, None, cx.now);
}

/// `ahead` is the deadline of a job that is sent before there is a thread for it.
fn send(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, runner: RunnerId, job: Option<Job>, ahead: Option<Moment>) {
    let Some(held) = jobs.get(id) else { return };
    let start_by = ahead.unwrap_or(cx.now + START_LIMIT);
    let (capsule, queue, job) = (held.capsule, held.queue(), job.unwrap_or_else(|| held.job.clone()));
    let job = if held.is_expired { reporting::marked_expired(&job) } else { job };
    match held.logged_failure.as_deref().cloned() {
        None => cx.emit(Effect::Task(runner, Task { id, capsule, queue, job, start_by })),
        Some(failure) => {
            cx.order(runner, Order::Fail { id, capsule, start_by, queue, job: job.as_str().into(), failure })
        }
    }
    jobs.assign(id, Stage::Sent { start_by, is_ahead: ahead.is_some() }, Some(runner), cx.now);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Bench, stages};

    #[test]
    fn jobs_start_in_order_and_only_plain_ones_queue_inside_a_runner() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let mut runners = Runners::new(&bench.cx());
        runners.ready(&mut bench.cx(), RunnerId::FIRST);
        let compressed = r#""compressed":true,"args":["x"]"#;
        for (id, members) in (1..).zip([r#""jid":"a""#, r#""jid":"a""#, "", "", "", "", compressed, ""]) {
            bench.hold(&mut jobs, id, members);
        }
        dispatch(&mut bench.cx(), &mut jobs, &runners, &Capacity::new(&Bench::new().config));
        assert_eq!(stages(&jobs), "Sent Same Sent Sent Sent Sent Wait Wait ");
    }

    #[test]
    fn a_job_queues_inside_a_runner_only_if_nothing_must_be_done_for_it_first() {
        let may_queue = |change: fn(&mut Bench, &mut Jobs, &mut Held)| {
            let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
            bench.run(&mut jobs, 1, "");
            let mut held = bench.taken(posse_protocol::Source::Queue("default".into()), 2, "");
            change(&mut bench, &mut jobs, &mut held);
            may_queue_in(&bench.cx(), RunnerId::FIRST, &held, &jobs)
        };
        assert!(may_queue(|_, _, held| held.kind = Kind::Native));
        assert!(may_queue(|bench, _, _| bench.config.capsules.push(bench.config.capsules[0].clone())));
        assert!(!may_queue(|bench, _, held| {
            held.kind = Kind::Native;
            bench.config.capsules.push(bench.config.capsules[0].clone());
        }));
        assert!(!may_queue(|bench, jobs, _| _ = jobs.assign(JobId(1), Stage::Running, Some(RunnerId(2)), bench.now)));
        assert!(!may_queue(|bench, jobs, _| _ = jobs.advance(JobId(1), Stage::Inflating, bench.now)));
        assert!(!may_queue(|_, _, held| held.needs_admission = true));
        assert!(!may_queue(|_, _, held| held.logged_failure = Some(Box::default())));
    }
}
