//! Time and memory limits.
//!
//! A thread cannot be stopped safely, so both end the same way. The runner is drained and replaced at once, its other
//! jobs finish, and then it goes, with all its subprocesses.

use std::time::Duration;

use posse_config::MemoryLimit;
use posse_job::retry::Failure;
use posse_runner::{Order, RunnerId, process};
use posse_store::JobId;

use super::Pool;
use super::held::{Held, Stage};
use super::stop::INTERRUPT_GRACE;
use crate::crew::State;

/// A runner that takes this long to say where its jobs are is frozen, and its other jobs will never finish.
const FROZEN: Duration = Duration::from_secs(10);

impl Pool {
    pub(super) fn enforce_time_limits(&mut self) {
        let is_past_limit = |held: &Held| {
            let is_timed = matches!(held.stage, Stage::Running) && held.overdue.is_none() && held.doom.is_none();
            is_timed && self.time_limit(held).is_some_and(|limit| self.now - held.since >= limit)
        };
        for id in self.jobs.select(is_past_limit) {
            self.mark_overdue(id);
        }
        for member in self.crew.members.iter_mut().filter(|member| member.state != State::Killed) {
            let id = member.runner.id;
            let overdue = self
                .jobs
                .iter()
                .filter(|(_, held)| held.runner == Some(id) && matches!(held.stage, Stage::Running))
                .filter_map(|(_, held)| held.overdue.as_ref());
            let (count, is_traced) =
                overdue.fold((0, true), |(count, is_traced), overdue| (count + 1, is_traced && overdue.is_traced));
            member.overdue = count;
            match member.asked {
                _ if count == 0 => {}
                _ if is_traced && member.load <= count => member.kill(),
                Some(asked) if self.now - asked > FROZEN => member.kill(),
                Some(_) => {}
                None if !is_traced || self.now - member.answered > Duration::from_secs(1) => {
                    member.runner.order(&Order::Backtraces);
                    member.asked = Some(self.now);
                }
                None => {}
            }
        }
    }

    fn time_limit(&self, held: &Held) -> Option<Duration> {
        let settings = &self.plan.settings;
        let own = settings.workers.get(&*held.job.class()).and_then(|options| options.timeout);
        own.or(settings.job_timeout).filter(|limit| !limit.is_zero())
    }

    fn mark_overdue(&mut self, id: JobId) {
        let Some(limit) = self.jobs.iter().find(|(other, _)| *other == id).and_then(|(_, held)| self.time_limit(held))
        else {
            return;
        };
        let Some(held) = self.jobs.get(id) else { return };
        let message = format!("the job ran past its time limit of {limit:?}");
        tracing::warn!(class = &*held.job.class(), jid = &*held.job.jid(), "{message}; draining its runner");
        held.overdue = Some(Box::new(Overdue { failure: Failure::new("Posse::Timeout", message), is_traced: false }));
        if let Some(member) = held.runner.and_then(|runner| self.crew.get(runner)) {
            member.runner.order(&Order::Cancel(id));
            member.drain();
        }
    }

    /// The runner of a job that is overdue has gone. The job fails, on whichever runner is next.
    pub(super) fn time_out(&mut self, id: JobId) {
        let Some(held) = self.jobs.get(id) else { return };
        let Some(overdue) = held.overdue.take() else { return };
        (held.stage, held.runner) = (Stage::Waiting, None);
        self.doom(id, overdue.failure);
        self.waiting.push_front(id);
    }

    pub(super) fn enforce_memory_limit(&mut self, limit: MemoryLimit) {
        let mut too_big = Vec::new();
        for member in &mut self.crew.members {
            if let (State::Draining, Some(deadline)) = (member.state, member.evicted_at) {
                if self.now >= deadline + INTERRUPT_GRACE {
                    member.kill();
                } else if self.now >= deadline && member.blame.replace("the memory limit").is_none() {
                    member.runner.order(&Order::Interrupt);
                }
            }
            // An app that is over the limit as soon as it has loaded still gets some work done.
            if member.state != State::Ready
                || (member.load == 0 && !member.has_worked)
                || self.now - member.weighed < limit.interval
            {
                continue;
            }
            let bytes = process::resident_bytes(member.runner.pid);
            let is_over = |limit: Option<u64>| limit.filter(|limit| bytes > *limit);
            (member.weighed, member.heavy_since) =
                (self.now, is_over(limit.soft).and(member.heavy_since.or(Some(self.now))));
            let has_outstayed = member.heavy_since.is_some_and(|since| self.now - since >= limit.grace);
            if let Some(passed) = is_over(limit.hard).or(limit.soft.filter(|_| has_outstayed)) {
                member.drain();
                member.evicted_at = limit.wait.map(|wait| self.now + wait + self.shape.shutdown_timeout);
                too_big.push((member.runner.id, member.runner.pid, bytes, passed));
            }
        }
        for (runner, pid, rss_bytes, passed) in too_big {
            let running_jobs = self.running_on(runner);
            tracing::warn!(
                pid,
                rss_bytes,
                running_jobs,
                "rss memory limit exceeded: {} MiB is over {} MiB; draining the runner",
                rss_bytes >> 20,
                passed >> 20
            );
        }
    }

    /// A line for each job.
    fn running_on(&self, runner: RunnerId) -> String {
        let running =
            self.jobs.iter().filter(|(_, held)| held.runner == Some(runner) && matches!(held.stage, Stage::Running));
        running
            .map(|(_, held)| format!("{:.200} JID-{:.200}", held.job.class(), held.job.jid()).replace('\n', " ") + "\n")
            .collect()
    }
}

/// A job that is past its time limit, and still running.
pub(super) struct Overdue {
    pub failure: Failure,
    /// Whether its backtrace has been logged.
    pub is_traced: bool,
}
