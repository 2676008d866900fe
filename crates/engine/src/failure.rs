//! From a job's failure to its fate. The policy decides; the job's class is asked where Sidekiq would ask it.

use std::time::Duration;

use posse_job::retry::{Answer, Failure, Fate, Step};
use posse_job::suspect::Suspect;
use posse_job::{Changes, Job};
use posse_protocol::runner::Order;
use posse_protocol::{JobId, RunnerId};

use crate::context::Context;
use crate::effect::{Effect, Note, Run};
use crate::jobs::{Held, Jobs, Stage};
use crate::settle::{Outcome, settle};

/// Decides a failed job's fate, asking its class through `runner` if there is one.
pub(crate) fn fail(
    cx: &mut Context<'_>,
    jobs: &mut Jobs,
    id: JobId,
    (failure, changes): (Failure, Option<&Changes>),
    runner: Option<RunnerId>,
) {
    let Some(held) = jobs.get_mut(id) else { return };
    let failure = match held.logged_failure.take() {
        Some(logged) => Failure { class_retry: failure.class_retry, ..*logged },
        None => failure,
    };
    let job = changes.map_or_else(|| held.job.clone(), |changes| patched(&held.job, changes));
    let step = if is_poison(&held.job) {
        Step::Exhausted(cx.config.policy.record(&job, &held.queue(), &failure, cx.time).0)
    } else {
        cx.config.policy.assess(&job, &held.queue(), &failure, cx.time)
    };
    take_step(cx, jobs, id, step, runner);
}

/// Ruby saw the arguments inflated, so any that it has changed are no longer compressed.
fn patched(job: &Job, changes: &Changes) -> Job {
    let patched = job.edit().apply(changes).finish();
    if patched.args() == job.args() { patched } else { patched.edit().remove("compressed").finish() }
}

pub(crate) fn answered(cx: &mut Context<'_>, jobs: &mut Jobs, runner: RunnerId, id: JobId, answer: &Answer) {
    let step = match take_question(cx, jobs, id) {
        Some(Step::RetryIn { job, count }) => cx.config.policy.delay(job, count, answer, cx.time, cx.random),
        Some(Step::Exhausted(job)) => Step::Decided(cx.config.policy.bury(job, answer)),
        Some(Step::Decided(_)) | None => return,
    };
    take_step(cx, jobs, id, step, Some(runner));
}

/// The thread of a failed job is free, or gone. If a question is still open, the fate is decided without its answer.
pub(crate) fn release(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId) {
    match take_question(cx, jobs, id) {
        Some(step) => take_step(cx, jobs, id, step, None),
        None => jobs.release_thread(id),
    }
}

/// Logs a failure that the pool saw itself. The job must then be sent to a runner, for its hooks to hear of it.
pub(crate) fn log_failure(cx: &mut Context<'_>, held: &mut Held, failure: Failure, took: Duration) {
    let id = held.hold.id;
    if held.started_at.is_none() {
        cx.emit(Effect::Run(id, Run::Started { job: held.job.clone(), queue: held.queue(), at: cx.time, thread: 0 }));
    }
    let failure = Some(Box::new(failure));
    cx.emit(Effect::Run(id, Run::Ended { took, cpu: None, failure: failure.clone(), fields: None }));
    held.logged_failure = failure;
}

/// Gives up a job that is not running. One that has already failed does not get to run again for free.
pub(crate) fn hand_back(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId) {
    if jobs.get(id).is_some_and(|held| held.logged_failure.is_some()) {
        fail(cx, jobs, id, (Failure { class_retry: Some(true.into()), ..Failure::default() }, None), None);
    } else {
        settle(cx, jobs, id, Outcome::HandedBack);
    }
}

/// The failure of a job that has enough evidence against it.
pub(crate) fn conviction(job: &Job) -> Option<Failure> {
    Some(Failure::new("Posse::Crashed", Suspect::of(job)?.conviction()?))
}

fn is_poison(job: &Job) -> bool {
    conviction(job).is_some()
}

fn take_step(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, step: Step, runner: Option<RunnerId>) {
    let (runner, question) = match (runner, &step) {
        (Some(runner), Step::RetryIn { job, count }) => {
            (runner, Order::RetryIn { id, job: job.as_str().into(), count: *count })
        }
        (Some(runner), Step::Exhausted(job)) => (runner, Order::Exhausted { id, job: job.as_str().into() }),
        _ => {
            let fate = cx.config.policy.conclude(step, cx.time, cx.random);
            return seal(cx, jobs, id, fate, runner.is_some());
        }
    };
    jobs.advance(id, Stage::Failing(Box::new(step)), cx.now);
    cx.order(runner, question);
}

fn take_question(cx: &Context<'_>, jobs: &mut Jobs, id: JobId) -> Option<Step> {
    jobs.get(id).filter(|held| matches!(held.stage(), Stage::Failing(_)))?;
    let Stage::Failing(step) = jobs.advance(id, Stage::Closing, cx.now)? else { return None };
    Some(*step)
}

/// Settles the job. As in Sidekiq, death and error handlers run only once Redis has its fate.
fn seal(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, fate: Fate, has_handlers: bool) {
    let Some(held) = jobs.get(id) else { return };
    let fate = match fate {
        // The class's wishes are about its own errors. This one is the only trace of what took processes down.
        Fate::Discarded { job, .. } if is_poison(&held.job) => Fate::Dead(job),
        fate => fate,
    };
    let dead_job = match &fate {
        Fate::Dead(job) => Some(job.clone()),
        Fate::Discarded { job, counts_as_death: true }
            if cx.config.policy.sidekiq >= [8, 0, 8] && job.is_truthy("retry") =>
        {
            Some(job.edit().set("discarded_at", cx.time.as_micros() / 1000).finish())
        }
        Fate::Discarded { job, counts_as_death } => counts_as_death.then(|| job.clone()),
        Fate::Retry { .. } => None,
    };
    if dead_job.is_some() && !held.is_cancelled {
        cx.note(Note::Died { job: held.job.clone(), queue: held.queue(), is_kept: matches!(fate, Fate::Dead(_)) });
    }
    settle(cx, jobs, id, Outcome::Failed { fate, close: has_handlers.then_some(dead_job) });
}

#[cfg(test)]
mod tests {
    use posse_job::retry::Verdict;

    use super::*;
    use crate::testing::Bench;

    /// Where a failed job goes if its class answers thus, or not at all.
    fn place(members: &str, verdict: Option<Option<Verdict>>) -> String {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let id = bench.run(&mut jobs, 1, members);
        fail(&mut bench.cx(), &mut jobs, id, (Failure::new("Boom", "boom"), None), Some(RunnerId::FIRST));
        while matches!(jobs.get(id).unwrap().stage(), Stage::Failing(_)) {
            match verdict {
                Some(verdict) => {
                    answered(&mut bench.cx(), &mut jobs, RunnerId::FIRST, id, &Answer { verdict, ..Answer::default() })
                }
                None => release(&mut bench.cx(), &mut jobs, id),
            }
        }
        let held = jobs.get(id).unwrap();
        assert_eq!(held.has_thread(), verdict.is_some(), "the thread waits only if it is still there");
        let put = held.settlement.as_ref().and_then(|settlement| settlement.put.as_ref());
        put.map_or("Gone".into(), |put| format!("{:.4}", format!("{:?}", put.place)))
    }

    #[test]
    fn the_class_has_its_say_except_over_poison() {
        let poison = r#""posse_crash":{"count":3,"crashes":3}"#;
        for (members, verdict, expected) in [
            (r#""retry":true"#.to_owned(), Some(None), "At(R"),
            (r#""retry":true"#.to_owned(), None, "At(R"),
            (r#""retry":true"#.to_owned(), Some(Some(Verdict::Kill)), "Dead"),
            (r#""retry":0,"dead":false"#.to_owned(), Some(None), "Gone"),
            (format!(r#""retry":true,"dead":false,{poison}"#), Some(None), "Dead"),
            (format!(r#""retry":false,{poison}"#), Some(Some(Verdict::Discard)), "Dead"),
            (format!(r#""dead":false,{poison}"#), None, "Dead"),
        ] {
            assert_eq!(place(&members, verdict), expected, "{members}");
        }
    }

    #[test]
    fn a_cancelled_job_is_not_said_to_have_died() {
        for is_cancelled in [false, true] {
            let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
            let id = bench.run(&mut jobs, 1, r#""retry":0"#);
            fail(&mut bench.cx(), &mut jobs, id, (Failure::new("Boom", "boom"), None), Some(RunnerId::FIRST));
            jobs.get_mut(id).unwrap().is_cancelled = is_cancelled;
            release(&mut bench.cx(), &mut jobs, id);
            assert_eq!(bench.saw("Died"), !is_cancelled);
        }
    }

    #[test]
    fn arguments_that_ruby_has_changed_are_no_longer_marked_as_compressed() {
        let job = Job::parse(br#"{"compressed":true,"args":["x"]}"#).unwrap();
        let is_compressed =
            |changes: &str| patched(&job, &serde_json::from_str(changes).unwrap()).is_truthy("compressed");
        assert_eq!(
            [r#"{"set":[["a",1]],"removed":[]}"#, r#"{"set":[["args",[1]]],"removed":[]}"#].map(is_compressed),
            [true, false]
        );
    }

    #[test]
    fn death_handlers_see_when_a_job_was_discarded_from_sidekiq_8_0_8_on() {
        for (sidekiq, retry, expected) in
            [([8, 0, 7], true, None), ([8, 0, 8], false, None), ([8, 0, 8], true, Some(1_000_000))]
        {
            let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
            bench.config.policy.sidekiq = sidekiq;
            let id = bench.run(&mut jobs, 1, &format!(r#""retry":{retry}"#));
            let fate = Fate::Discarded { job: jobs.get(id).unwrap().job.clone(), counts_as_death: true };
            seal(&mut bench.cx(), &mut jobs, id, fate, true);
            let close = jobs.get(id).unwrap().settlement.as_ref().unwrap().close.clone();
            assert_eq!(close.flatten().unwrap().get::<u64>("discarded_at"), expected);
        }
    }
}
