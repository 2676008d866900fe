//! What `posse reload`, `quiet` and `stop` ask. Each does what its signal does, and is told the outcome.

use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;

use super::roll::Roll;
use super::{Phase, Supervisor};
use crate::child::{Child, Post, State};
use crate::remote::{Answer, Caller, Description, Request};

#[derive(Default)]
pub(super) struct Requests {
    /// The settings file by way of any link to the release, and where that led at the start.
    configs: Vec<PathBuf>,
    /// A restart that is under way may have read the settings too early for those who ask meanwhile.
    waiting: Vec<(Request, Caller)>,
    of_this_roll: Vec<Caller>,
    /// Why the last restart failed, if it did.
    pub reload_failure: Option<String>,
}

impl Requests {
    pub fn new(config: Option<PathBuf>) -> Self {
        let first = config.as_ref().and_then(|path| fs::canonicalize(path).ok());
        Self { configs: config.into_iter().chain(first).collect(), ..Self::default() }
    }

    pub fn roll_begun(&mut self) {
        let asked = self.waiting.extract_if(.., |(request, _)| *request == Request::Reload);
        self.of_this_roll.extend(asked.map(|(_, caller)| caller));
    }

    pub fn roll_ended(&mut self, failure: Option<String>) {
        let answer = failure.clone().map_or(Answer::Done, Answer::Failed);
        self.of_this_roll.drain(..).for_each(|caller| caller.answer(&answer));
        self.reload_failure = failure;
    }

    pub fn answer_all(&mut self, asked: Request, answer: &Answer) {
        self.waiting.extract_if(.., |(request, _)| *request == asked).for_each(|(_, caller)| caller.answer(answer));
    }
}

impl Supervisor {
    pub(super) fn requested(&mut self, request: Request, caller: Caller) {
        let signal = match request {
            Request::Describe => {
                let description = Description {
                    configs: self.requests.configs.iter().filter_map(|path| fs::canonicalize(path).ok()).collect(),
                    given: self.settings.redis.clone(),
                    redis: self.monitor.redis(),
                    work: (
                        self.children.iter().map(|child| child.gauges.running.len()).sum(),
                        self.children.iter().map(|child| child.shutdown_timeout.as_secs_f64()).fold(0.0, f64::max),
                    ),
                    trouble: self.trouble(),
                    restart: self.roll.as_ref().map(Roll::progress),
                };
                return caller.answer(&Answer::Description(Box::new(description)));
            }
            Request::Drain if self.settings.stock_sidekiq => {
                return caller.answer(&Answer::Failed("stock Sidekiq does not say when its jobs are done".into()));
            }
            Request::Reload => Signal::HUP,
            Request::Quiet | Request::Drain => Signal::TSTP,
            Request::Stop => Signal::TERM,
        };
        self.requests.waiting.push((request, caller));
        self.signalled(signal);
    }

    /// Answers those whose outcome is known by now.
    pub(super) fn answer_requests(&mut self) {
        let state = match self.phase {
            Phase::Starting | Phase::Running => return,
            Phase::Quiet => "quiet; stop it and start it again",
            Phase::Stopping { .. } => "stopping",
        };
        let refusal = Answer::Failed(format!("the daemon is {state}"));
        self.requests.of_this_roll.drain(..).for_each(|caller| caller.answer(&refusal));
        self.requests.answer_all(Request::Reload, &refusal);

        let pools = || self.children.iter().filter(|child| matches!(child.post, Post::Pool(_)));
        // One that still waits for its app or for Redis will hear of the quiet before it can take a job.
        let is_held_up =
            |child: &Child| child.outage.is_some() || (self.settings.app.is_some() && !child.handover.has_been_started);
        let may_fetch =
            |child: &Child| child.state == State::Ready || (child.state == State::Starting && !is_held_up(child));
        if !pools().any(may_fetch) {
            self.requests.answer_all(Request::Quiet, &Answer::Done);
            if pools().all(|child| child.gauges.held == 0) {
                self.requests.answer_all(Request::Drain, &Answer::Done);
            }
        }
    }
}
