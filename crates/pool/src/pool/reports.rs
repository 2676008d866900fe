//! What the pool does about each thing that a runner says.

use std::time::Duration;

use posse_job::Timestamp;
use posse_runner::protocol::{Ended, Ending, Moment};
use posse_runner::{Event, RunnerId};
use posse_store::JobId;

use super::held::Stage;
use super::stop::Phase;
use super::{Outcome, Pool};
use crate::control::Notice;
use crate::crew::{Role, State};
use crate::log::{self, End};

impl Pool {
    pub(super) fn hear(&mut self, runner: RunnerId, event: Event) {
        match event {
            Event::Started(id) => self.started(runner, id),
            Event::Ended(ended) => self.ended(runner, ended),
            Event::Answered { id, answer } => self.answered(runner, id, &answer),
            Event::Released(id) => self.released(runner, id),
            Event::Described { class, loggable_arguments } => self.described(class, loggable_arguments),
            Event::Logged { id, level, message, fields } => {
                let held = id.and_then(|id| self.jobs.with(runner, id));
                self.log.app_line(level, &message, &fields, held.map(|held| (&held.job, &held.queue)));
            }
            Event::Prepared { id, changes } => self.prepared(id, changes.as_deref()),
            Event::Backtraces(backtraces) => self.backtraces(runner, backtraces),
            Event::Synced(moment) => self.take_back_late(runner, moment),
            Event::Booted(_) => self.crew.booted(runner),
            Event::Ready { has_client_middleware } => self.ready(runner, has_client_middleware),
            Event::Refused(failure) => match &mut self.phase {
                Phase::Starting(refusal) => *refusal = Some(failure),
                _ => log::failure("a runner cannot start", &failure),
            },
            Event::Leaving => {
                if let Some(member) = self.crew.get(runner).filter(|member| member.state == State::Ready) {
                    tracing::warn!(pid = member.runner.pid, "the runner was signalled to stop; draining it");
                    member.drain();
                }
            }
            Event::Deduplicated(dropped) => posse_store::log_dropped(&dropped),
            Event::Listed(_) => {}
            Event::Exited(cause) => self.exited(runner, &cause),
        }
    }

    fn ready(&mut self, runner: RunnerId, has_client_middleware: bool) {
        let Some(member) = self.crew.get(runner).filter(|member| member.state == State::Booting) else { return };
        member.enter(State::Ready);
        let pid = member.runner.pid;
        if member.role == Role::Isolation {
            return tracing::info!(pid, "a runner is ready for jobs that were running at a crash");
        }
        tracing::info!(pid, "runner ready");
        self.has_client_middleware |= has_client_middleware;
        if matches!(self.phase, Phase::Starting(_)) && self.crew.is_complete() {
            self.phase = Phase::Working;
            self.chores.watch_due_jobs(self.has_client_middleware, self.plan.number == 0);
            if !self.plan.settings.schedule.is_empty() {
                self.chores.keep_schedule(self.plan.clone(), self.shape.scheduled_classes.clone());
            }
            if self.plan.number == 0 {
                self.chores.adopt_stranded_jobs();
            }
            let (shutdown_timeout, other_capsules) = (self.shape.shutdown_timeout, self.shape.other_capsules.clone());
            self.supervisor.send(&Notice::Ready { shutdown_timeout, other_capsules });
        }
    }

    fn started(&mut self, runner: RunnerId, id: JobId) {
        let Some(held) = self.jobs.with(runner, id) else { return };
        (held.stage, held.since, held.started_at) = (Stage::Running, self.now, Timestamp::now());
        // The start line waits until the runner has loaded the class and said which arguments may be shown.
        if held.lines.is_none() {
            held.lines = self.log.start_if_described(&held.job, &held.queue, held.started_at);
        }
    }

    fn described(&mut self, class: String, loggable_arguments: Vec<usize>) {
        self.log.describe(class, loggable_arguments);
        for id in
            self.jobs.select(|held| matches!(held.stage, Stage::Running) && held.lines.is_none()).into_iter().rev()
        {
            if let Some(held) = self.jobs.get(id) {
                held.lines = self.log.start_if_described(&held.job, &held.queue, held.started_at);
            }
        }
    }

    fn ended(&mut self, runner: RunnerId, Ended { id, ending, micros, cpu_micros, fields }: Ended) {
        let Some(held) = self.jobs.with(runner, id) else { return };
        // A job that ends by itself while its runner drains has its own outcome.
        held.overdue.take_if(|_| !matches!(ending, Ending::Interrupted));
        let (took, cpu) = (Duration::from_micros(micros), cpu_micros.map(Duration::from_micros));
        let end = |failure| End { took, cpu, failure, fields: fields.as_deref() };
        match ending {
            Ending::Done => {
                self.pace.finished(took, self.now);
                self.count(id, &end(None));
                self.settle(id, Outcome::Done);
            }
            Ending::Skipped(failure) => {
                self.count(id, &end(Some(&failure)));
                self.settle(id, Outcome::Done);
            }
            Ending::Failed { failure, has_hooks } => {
                if held.doom.is_none() {
                    self.count(id, &end(Some(&failure)));
                }
                self.fail(id, *failure, has_hooks.then_some(runner));
                if has_hooks {
                    return;
                }
            }
            Ending::Interrupted => held.stage = Stage::Interrupted,
            Ending::Declined => {
                // The runner had announced the start, and then found itself too late to make it.
                held.lines.iter().for_each(|lines| self.log.interrupted(lines, Duration::ZERO, "a late start"));
                held.started_at = Timestamp::default();
                self.settle(id, Outcome::HandedBack);
            }
            Ending::Unreadable => self.unreadable(id, &"Ruby's JSON parser refuses it"),
        }
        self.crew.release(runner);
    }

    /// Logs the end of a run, and adds it to the statistics.
    pub(super) fn count(&mut self, id: JobId, end: &End<'_>) {
        let Some(held) = self.jobs.get(id) else { return };
        let lines = held.lines.get_or_insert_with(|| self.log.start(&held.job, &held.queue, held.started_at));
        self.log.end(lines, end);
        self.chores.count(end.failure.is_some());
        *if end.failure.is_some() { &mut self.totals.failed } else { &mut self.totals.done } += 1;
    }

    /// Hands back the jobs that the runner can no longer start.
    fn take_back_late(&mut self, runner: RunnerId, now: Moment) {
        let is_late = |stage: &Stage| matches!(stage, Stage::Sent { start_by: Some(start_by) } if *start_by <= now);
        for id in self.jobs.select(|held| held.runner == Some(runner) && is_late(&held.stage)) {
            self.crew.release(runner);
            self.settle(id, Outcome::HandedBack);
        }
    }

    /// The runner and all that it started are gone, so its jobs may run elsewhere.
    fn exited(&mut self, runner: RunnerId, cause: &str) {
        let Some(member) = self.crew.remove(runner) else { return };
        if let Phase::Starting(refusal) = &mut self.phase {
            let refusal =
                refusal.take().map_or_else(|| crate::start::refusal(format!("the runner ended with {cause}")), |r| *r);
            return self.give_up(refusal);
        }
        let is_crash = !matches!(member.state, State::Exiting | State::Killed);
        if is_crash {
            tracing::error!(pid = member.runner.pid, "the runner ended with {cause}");
        }
        self.totals.runner_restarts += u64::from(member.role == Role::Main && matches!(self.phase, Phase::Working));
        let blame = member.blame.or(is_crash.then_some(cause));
        for id in self.jobs.select(|held| held.runner == Some(runner)) {
            let Some(held) = self.jobs.get(id) else { continue };
            match held.stage {
                Stage::Failing(_) => self.conclude(id),
                _ if held.overdue.is_some() => self.time_out(id),
                Stage::Running | Stage::Interrupted if held.doom.is_none() => {
                    let lines =
                        held.lines.get_or_insert_with(|| self.log.start(&held.job, &held.queue, held.started_at));
                    self.log.interrupted(lines, self.now - held.since, blame.unwrap_or("a stop"));
                    self.totals.recovered += u64::from(blame.is_some());
                    self.settle(id, blame.map_or(Outcome::HandedBack, |cause| Outcome::Crashed(cause.to_owned())));
                }
                _ => self.hand_back(id),
            }
        }
        self.return_due_jobs(runner);
    }
}
