//! How a pool stops. Running jobs are handed back last, when whatever ran them is gone.

use std::time::{Duration, Instant};

use posse_job::retry::Failure;
use posse_runner::Order;

use super::Pool;
use crate::control::{Command, Notice};
use crate::crew::{Member, State};

/// How long interrupted jobs get for their `ensure` blocks, as in Sidekiq.
pub(super) const INTERRUPT_GRACE: Duration = Duration::from_secs(3);
/// How long the pool waits for a Redis that is away. After that its jobs are recovered when the lease lapses.
const SETTLE_GRACE: Duration = Duration::from_secs(4);

/// In the order in which a pool passes through them, though it may skip some.
#[derive(Debug)]
pub(super) enum Phase {
    /// The start-up hooks are running. This holds their error until the runner has exited.
    Starting(Option<Box<Failure>>),
    Working,
    Quiet,
    /// Waiting for running jobs, until the deadline if there is one.
    Finishing(Option<Instant>),
    Interrupting(Instant),
    /// Waiting for the runners to be gone.
    Dismissing(Ending),
    /// Waiting for Redis to store the last outcomes.
    Settling(Instant, Ending),
}

#[derive(Clone, Debug)]
pub(super) enum Ending {
    Orderly,
    NeverReady(Box<Failure>),
    /// The jobs belong to another pool now, so there is nothing to settle.
    Forfeit,
}

impl Pool {
    pub(super) fn obey(&mut self, command: Command) {
        let deadline = self.now + self.shape.shutdown_timeout;
        match (command, &self.phase) {
            (Command::Backtraces, _) => self.ask_for_backtraces(),
            (Command::Quiet, Phase::Starting(_) | Phase::Working) => self.quiet(Phase::Quiet),
            (Command::Retire, Phase::Starting(_) | Phase::Working | Phase::Quiet) => self.quiet(Phase::Finishing(None)),
            (Command::Stop, Phase::Starting(_) | Phase::Working | Phase::Quiet | Phase::Finishing(None)) => {
                self.quiet(Phase::Finishing(Some(deadline)));
                self.order_all(&Order::Shutdown);
            }
            _ => {}
        }
    }

    fn quiet(&mut self, next: Phase) {
        if matches!(self.phase, Phase::Starting(_) | Phase::Working) {
            tracing::info!("pool {} is quiet, and takes no more jobs", self.plan.number);
            self.supervisor.send(&Notice::Quiet);
        }
        self.phase = next;
        self.chores.quiet();
        self.crew.members.iter_mut().filter(|member| member.state == State::Booting).for_each(Member::kill);
        self.order_all(&Order::Quiet);
        self.publish();
    }

    fn order_all(&mut self, order: &Order) {
        self.crew.members.iter_mut().for_each(|member| member.runner.order(order));
    }

    /// Stops at once.
    pub(super) fn abandon(&mut self, reason: &str) {
        tracing::error!("{reason}");
        self.end(Ending::Orderly);
    }

    pub(super) fn forfeit(&mut self) {
        if !matches!(self.phase, Phase::Dismissing(Ending::Forfeit) | Phase::Settling(_, Ending::Forfeit)) {
            tracing::error!(
                "pool {} lost its lease, and its jobs were recovered; stopping them here",
                self.plan.number
            );
            self.end(Ending::Forfeit);
        }
    }

    pub(super) fn give_up(&mut self, failure: Failure) {
        self.end(Ending::NeverReady(Box::new(failure)));
    }

    fn end(&mut self, ending: Ending) {
        self.chores.quiet();
        self.crew.members.iter_mut().for_each(Member::kill);
        self.phase = Phase::Dismissing(ending);
    }

    /// Goes on to the next phase, if the present one is over.
    pub(super) fn advance_stop(&mut self) {
        if matches!(self.phase, Phase::Starting(_) | Phase::Working) {
            return;
        }
        let mut unstarted: Vec<_> = self.waiting.drain(..).chain(self.suspects.drain(..)).collect();
        unstarted.sort_unstable();
        unstarted.into_iter().rev().for_each(|id| self.hand_back(id));

        let running: usize = self.crew.members.iter().map(|member| member.load).sum();
        match self.phase {
            Phase::Finishing(Some(deadline)) if running > 0 && self.now >= deadline => {
                tracing::warn!(
                    count = running,
                    "the shutdown timeout has passed; interrupting the jobs that still run"
                );
                self.order_all(&Order::Interrupt);
                self.phase = Phase::Interrupting(self.now + INTERRUPT_GRACE);
            }
            Phase::Finishing(_) | Phase::Interrupting(_) if running == 0 => {
                self.crew.members.iter_mut().for_each(Member::dismiss);
                self.phase = Phase::Dismissing(Ending::Orderly);
            }
            Phase::Interrupting(deadline) if self.now >= deadline => self.end(Ending::Orderly),
            _ => {}
        }
        if let Phase::Dismissing(ending) = &self.phase
            && self.crew.members.is_empty()
        {
            self.phase = Phase::Settling(self.now + SETTLE_GRACE, ending.clone());
        }
    }

    pub(super) fn has_stopped(&self) -> bool {
        match self.phase {
            Phase::Settling(_, Ending::Forfeit) => true,
            Phase::Settling(deadline, _) => self.is_settled() || self.now >= deadline,
            _ => false,
        }
    }

    fn is_settled(&self) -> bool {
        self.in_flight.is_none() && self.outbox.0.is_empty()
    }

    /// Takes the pool off Redis's books.
    pub(super) async fn leave(mut self) -> Result<(), Failure> {
        let Phase::Settling(_, ending) = &self.phase else { return Ok(()) };
        let ending = ending.clone();
        self.report();
        if !matches!(ending, Ending::Forfeit) {
            self.publish();
            if !(self.is_settled() && self.chores.sign_off().await) {
                tracing::warn!(
                    "Redis is away, so any jobs that this pool holds will be recovered when its lease lapses"
                );
            }
        }
        match ending {
            Ending::NeverReady(failure) => Err(*failure),
            Ending::Orderly | Ending::Forfeit => Ok(()),
        }
    }
}
