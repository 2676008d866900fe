//! What a pool does by the clock.

use std::time::Duration;

use posse_runner::{Order, RunnerId, process, protocol::Moment};
use posse_store::{JobId, Work};

use super::held::Stage;
use super::stop::Phase;
use super::{PATIENCE, Pool};
use crate::stats::{Gauges, Series, Stats};
use crate::{control::Notice, crew::State};

const REPORT_INTERVAL: Duration = Duration::from_millis(200);

impl Pool {
    pub(super) fn tick_interval(&self) -> Duration {
        let is_steady =
            matches!(self.phase, Phase::Working) && self.crew.members.iter().all(|m| m.state == State::Ready);
        if !self.waiting.is_empty() || self.busy() > self.shape.concurrency || !self.outbox.0.is_empty() {
            Duration::from_millis(10)
        } else if !is_steady
            || !self.crew.is_complete()
            || self.jobs.bytes() > 0
            || self.gates.has_rests()
            || self.log.is_congested()
        {
            Duration::from_millis(50)
        } else {
            Duration::from_millis(500)
        }
    }

    pub(super) fn tick(&mut self) {
        self.hand_back_stale();
        self.tend_gates();

        self.enforce_time_limits();
        if let Some(limit) = self.plan.settings.memory_limit {
            self.enforce_memory_limit(limit);
        }
        self.crew.tend(self.now);
        if matches!(self.phase, Phase::Starting(_) | Phase::Working) {
            let suspect =
                self.suspects.front().and_then(|id| self.jobs.get(*id)).map(|held| self.crew.kind_for(&held.job));
            self.crew.recruit(suspect, self.now);
        }
        self.publish();
        if self.now - self.reported >= REPORT_INTERVAL {
            self.report();
        }
    }

    /// Tells the supervisor what has happened since it last heard.
    pub(super) fn report(&mut self) {
        let running = self.jobs.iter().filter(|(_, held)| matches!(held.stage, Stage::Running));
        let weighed = self.crew.members.iter().filter(|_| self.plan.settings.metrics.is_some());
        let gauges = Gauges {
            lacks_runner: matches!(self.phase, Phase::Working) && !self.crew.is_complete(),
            concurrency: self.shape.concurrency,
            running: running.map(|(_, held)| Series::of(&held.job, &held.queue)).collect(),
            runner_bytes: weighed.map(|member| process::resident_bytes(member.runner.pid)).sum(),
        };
        let (totals, counts) = (std::mem::take(&mut self.totals), self.log.take_counts());
        self.supervisor.send(&Notice::Stats(Stats { gauges, totals, counts }));
        self.reported = self.now;
    }

    /// No job waits behind a busy pool while another pool may be idle.
    fn hand_back_stale(&mut self) {
        let mut stale = Vec::new();
        self.waiting.retain(|id| {
            let is_stale =
                self.jobs.get(*id).is_some_and(|held| held.doom.is_none() && self.now - held.since >= PATIENCE);
            stale.extend(is_stale.then_some(*id));
            !is_stale
        });
        stale.into_iter().rev().for_each(|id| self.hand_back(id));

        let now = Moment::now();
        let is_late = |stage: &Stage| matches!(stage, Stage::Sent { start_by: Some(start_by) } if *start_by <= now);
        let late = self.jobs.iter().find(|(_, held)| is_late(&held.stage)).and_then(|(_, held)| held.runner);
        if let Some(member) = late.and_then(|runner| self.crew.get(runner)) {
            member.runner.sync();
        }
    }

    /// Gives the heartbeat the list of running jobs.
    pub(super) fn publish(&mut self) {
        let running = self.jobs.iter().filter(|(_, held)| matches!(held.stage, Stage::Running | Stage::Failing(_)));
        let work = running.map(|(id, held)| Work {
            id,
            queue: held.queue.clone(),
            started_at: held.started_at,
            job: held.job.clone(),
        });
        let pids =
            self.crew.members.iter().map(|member| member.runner.pid).chain([std::process::id()]).collect::<Vec<_>>();
        let is_quiet = !matches!(self.phase, Phase::Starting(_) | Phase::Working);
        self.chores.publish(work.collect(), is_quiet, || pids.into_iter().map(process::resident_bytes).sum());
    }

    pub(super) fn ask_for_backtraces(&mut self) {
        let running = self.jobs.select(|held| matches!(held.stage, Stage::Running));
        tracing::warn!(count = running.len(), "jobs running in pool {}: {}", self.plan.number, running.len());
        for member in self.crew.members.iter_mut().filter(|member| member.state != State::Booting) {
            member.runner.order(&Order::Backtraces);
            member.is_inspected = true;
        }
    }

    pub(super) fn backtraces(&mut self, runner: RunnerId, backtraces: Vec<(JobId, Vec<String>)>) {
        let Some(member) = self.crew.get(runner) else { return };
        (member.asked, member.answered) = (None, self.now);
        let is_inspected = std::mem::take(&mut member.is_inspected);
        for (id, backtrace) in backtraces {
            let Some(held) = self.jobs.with(runner, id) else { continue };
            let untraced = held.overdue.as_mut().filter(|overdue| !overdue.is_traced);
            if is_inspected || untraced.is_some() {
                let lines = held.lines.get_or_insert_with(|| self.log.start(&held.job, &held.queue, held.started_at));
                self.log.running(lines, self.now - held.since, &backtrace);
            }
            if let Some(overdue) = untraced {
                (overdue.failure.backtrace, overdue.is_traced) = (backtrace, true);
            }
        }
    }
}
