//! The pool of `--stock-sidekiq`: it fetches nothing, and only stands between the supervisor and a plain Sidekiq.

use posse_config::Settings;
use posse_job::retry::Failure;
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::{Event, Order};
use posse_protocol::{Moment, RunnerId};

use super::first_runner::FirstRunner;
use crate::effect::{Effect, Exit, Note};
use crate::input::Input;

pub(crate) struct StockKeeper {
    sidekiq: FirstRunner,
    is_wanted: bool,
}

impl StockKeeper {
    pub fn new(loaded_by: Moment) -> Self {
        Self { sidekiq: FirstRunner::new("Sidekiq", loaded_by), is_wanted: true }
    }

    pub fn wake_at(&self) -> Moment {
        self.sidekiq.deadline
    }

    pub fn step(&mut self, now: Moment, input: Input, effects: &mut Vec<Effect>) {
        match input {
            Input::Command(command) => self.obey(command, effects),
            // A kill would lose Sidekiq's jobs, so even the supervisor's death gets an orderly stop.
            Input::Orphaned => self.obey(Command::Stop, effects),
            Input::Events(_, events) => {
                if let Err(end) = events.into_iter().try_for_each(|event| self.hear(event, effects)) {
                    return self.ended(end, effects);
                }
            }
            _ => {}
        }
        if let Err(failure) = self.sidekiq.check_time(now) {
            effects.push(Effect::Exit(Exit::without_jobs(Some(failure))));
        }
    }

    fn obey(&mut self, command: Command, effects: &mut Vec<Effect>) {
        let orders = match command {
            Command::Quiet => vec![Order::Quiet],
            Command::Retire => vec![Order::Quiet, Order::Exit],
            Command::Stop => vec![Order::Shutdown],
            Command::Backtraces => vec![Order::Backtraces],
            // A signal for which the app has no handler would end Sidekiq.
            Command::Signal(_) => Vec::new(),
        };
        effects.extend(orders.into_iter().map(|order| Effect::Order(RunnerId::FIRST, order)));
        self.is_wanted &= !matches!(command, Command::Retire | Command::Stop);
        if command == Command::Quiet {
            effects.push(Effect::Notify(Notice::Quiet { is_leaving: false }));
        }
    }

    fn hear(&mut self, event: Event, effects: &mut Vec<Effect>) -> Result<(), Box<Failure>> {
        if let Some(Event::Booted(app)) = self.sidekiq.hear(event)? {
            let shutdown_timeout = app.shutdown_timeout().unwrap_or(Settings::DEFAULT_TIMEOUT);
            effects.push(Effect::Note(Note::RunnerReady(RunnerId::FIRST)));
            effects.push(Effect::Notify(Notice::Ready { shutdown_timeout }));
        }
        Ok(())
    }

    fn ended(&self, end: Box<Failure>, effects: &mut Vec<Effect>) {
        if self.is_wanted && self.sidekiq.is_awaited() {
            effects.push(Effect::Exit(Exit::without_jobs(Some(end))));
        } else {
            effects.extend([Effect::Note(Note::StockEnded(end.message)), Effect::Exit(Exit::without_jobs(None))]);
        }
    }
}
