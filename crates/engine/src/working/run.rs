//! The part of a step that hears what the runners have said.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_protocol::RunnerId;
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::{Ending, Event};

use super::Pool;
use crate::boot::TOO_SLOW;
use crate::context::Context;
use crate::effect::{Effect, Note, Run};
use crate::runners::Cause;
use crate::stopping::Phase;
use crate::{failure, patience, runs, throttling};

impl Pool {
    pub(super) fn hear(&mut self, cx: &mut Context<'_>, runner: RunnerId, event: Event) {
        let Self { jobs, runners, .. } = self;
        match event {
            Event::Started(id, thread) => runs::started(cx, jobs, runners, runner, id, thread),
            Event::Ended(ended) => {
                let [took, cpu] = [ended.micros, ended.cpu_micros.unwrap_or(0)].map(Duration::from_micros);
                self.capacity.ran(took, cpu);
                if let (Some(held), Ending::Done | Ending::Continued) = (jobs.get(ended.id), &ended.ending) {
                    self.capacity.finished(held.capsule, took, cx.now);
                }
                runs::ended(cx, jobs, runner, ended);
            }
            Event::Answered { id, answer } if jobs.on(runner, id).is_some() => {
                failure::answered(cx, jobs, runner, id, &answer);
            }
            Event::Released(id) if jobs.on(runner, id).is_some() => failure::release(cx, jobs, id),
            Event::Prepared { id, changes } => self.due.prepared(cx, jobs, runner, id, changes.as_deref()),
            Event::Classified { id, throttle } => {
                jobs.get(id).iter().for_each(|held| self.fetching.learn(cx, &held.job.class(), throttle.is_some()));
                self.sorting.classified(id, throttle);
            }
            Event::Admitted { id, admission } => {
                throttling::answered(
                    cx,
                    (jobs, &mut self.fetching, &mut self.outcomes.accounts),
                    runner,
                    id,
                    admission,
                );
            }
            Event::FoundQueues(queues) => self.add_queues(cx, queues),
            Event::Backtraces(backtraces) => {
                let is_inspected = self.inspected.remove(&runner);
                for (id, backtrace) in backtraces {
                    if let Some(held) = jobs.on(runner, id) {
                        runs::traced(cx, held, backtrace, is_inspected);
                    }
                }
            }
            Event::Logged { id, .. } | Event::Wrote { id, .. } => {
                let job = id.and_then(|id| jobs.on(runner, id)).map(|held| (held.job.clone(), held.queue()));
                cx.emit(Effect::Relay(event, job));
            }
            Event::Described { .. } | Event::Deduplicated(_) => cx.emit(Effect::Relay(event, None)),
            Event::Synced(moment) => patience::take_back(cx, jobs, runners, runner, moment),

            Event::Booted(_) => runners.loaded(runner, cx.now),
            Event::Claims(claims) => runners.claimed(cx, runner, claims),
            Event::Ready(_) => {
                self.lease.is_outdated = true;
                runners.ready(cx, runner);
            }
            Event::Refused(failure) if self.stopping.phase() == Phase::Starting => {
                self.stopping.failure = Some(failure)
            }
            Event::Refused(failure) => runners.refused(cx, runner, failure),
            Event::Pong => runners.pong(runner, cx.now),
            Event::ShutDown => runners.shut_down(runner),
            // A Sidekiq that is quiet and then stopped is started again, and so is a pool.
            Event::Leaving if runners.is_current(runner) && self.stopping.phase() == Phase::Quiet => {
                self.obey(cx, Command::Stop)
            }
            Event::Leaving => runners.signalled(cx, runner),
            Event::Quieted if runners.is_current(runner) => self.obey(cx, Command::Quiet),
            Event::Inspected => self.obey(cx, Command::Backtraces),
            Event::Exited(how) => self.exited(cx, runner, how),
            Event::Answered { .. } | Event::Released(_) | Event::Listed(_) | Event::Quieted => {}
        }
    }

    fn add_queues(&mut self, cx: &mut Context<'_>, mut queues: Vec<QueueName>) {
        queues.retain(|queue| !self.queues.contains(queue));
        if !queues.is_empty() {
            self.fetching.add_queues(&queues);
            self.queues = self.queues.iter().chain(&queues).cloned().collect();
            self.session.look_soon();
            cx.note(Note::FoundQueues(queues));
        }
    }

    fn exited(&mut self, cx: &mut Context<'_>, runner: RunnerId, how: String) {
        let Some(departure) = self.runners.exited(cx, runner, how) else { return };
        let mut crash = None;
        match (&departure.cause, self.stopping.phase()) {
            (Cause::Crash(how), Phase::Starting) => self.give_up(cx, format!("the runner ended with {how}")),
            (Cause::Freeze, Phase::Starting) if departure.was_booting => self.give_up(cx, TOO_SLOW.into()),
            (Cause::Crash(how), _) => crash = Some(how.clone()),
            _ => {}
        }
        cx.note(Note::RunnerGone { runner, crash: crash.clone(), is_replaced: self.stopping.is_working() });
        self.sorting.give_up(cx, &mut self.jobs, &mut self.fetching);
        runs::runner_gone(cx, &mut self.jobs, runner, &departure);
        cx.effects.extend(crash.map(|how| Effect::Notify(Notice::RunnerCrashed(how))));
    }

    pub(super) fn count_runs(&mut self, effects: &[Effect]) {
        for effect in effects {
            if let Effect::Run(_, Run::Ended { failure, .. }) = effect {
                self.lease.count(failure.is_some());
            }
        }
    }
}
