//! The pool of `--stock-sidekiq`: it fetches nothing, and only stands between the supervisor and a plain Sidekiq.

use posse_config::Settings;
use posse_job::retry::Failure;
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::{Event, Launch, Order};
use posse_protocol::{Moment, RunnerId};

use super::first_runner::FirstRunner;
use crate::effect::{Effect, Exit, Note};
use crate::input::Input;

pub(crate) struct StockKeeper {
    sidekiq: FirstRunner,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Sidekiq fetches nothing until it is told to start, so it may be killed.
    Loading,
    /// A kill would lose Sidekiq's jobs now, so even the supervisor's death gets an orderly stop.
    Started,
    /// It was quieted as it loaded, and has been killed. The keeper waits to be stopped.
    Quiet,
}

impl StockKeeper {
    pub fn new(loaded_by: Moment) -> Self {
        Self { sidekiq: FirstRunner::new("Sidekiq", loaded_by), stage: Stage::Loading }
    }

    pub fn wake_at(&self) -> Moment {
        self.sidekiq.deadline
    }

    pub fn step(&mut self, now: Moment, input: Input, effects: &mut Vec<Effect>) {
        let result = match input {
            Input::Command(command) => return self.obey(command, effects),
            Input::Orphaned => return self.obey(Command::Stop, effects),
            _ if self.stage == Stage::Quiet => return,
            Input::Events(_, events) => events.into_iter().try_for_each(|event| self.hear(event, effects)),
            _ => self.sidekiq.check_time(now),
        };
        match result {
            Ok(()) => {}
            Err(failure) if self.stage == Stage::Loading => {
                effects.push(Effect::Exit(Exit::without_jobs(Some(failure))))
            }
            Err(end) => {
                effects.extend([Effect::Note(Note::StockEnded(end.message)), Effect::Exit(Exit::without_jobs(None))])
            }
        }
    }

    fn obey(&mut self, command: Command, effects: &mut Vec<Effect>) {
        let order = |order| Effect::Order(RunnerId::FIRST, order);
        let quiet = Effect::Notify(Notice::Quiet { is_leaving: false });
        match (command, self.stage) {
            (Command::Quiet, Stage::Started) => effects.extend([order(Order::Quiet), quiet]),
            (Command::Retire, Stage::Started) => effects.extend([order(Order::Quiet), order(Order::Exit)]),
            (Command::Stop, Stage::Started) => effects.push(order(Order::Shutdown)),
            (Command::Backtraces, Stage::Started) => effects.push(order(Order::Backtraces)),
            (Command::Quiet, Stage::Loading) => {
                self.stage = Stage::Quiet;
                self.sidekiq.deadline = Moment::NEVER;
                effects.extend([Effect::Kill(RunnerId::FIRST), Effect::Note(Note::QuietBeforeStart), quiet]);
            }
            (Command::Retire | Command::Stop, _) => effects.push(Effect::Exit(Exit::without_jobs(None))),
            // A signal for which the app has no handler would end Sidekiq.
            (Command::Quiet | Command::Backtraces | Command::Signal(_), _) => {}
        }
    }

    fn hear(&mut self, event: Event, effects: &mut Vec<Effect>) -> Result<(), Box<Failure>> {
        if let Some(Event::Booted(app)) = self.sidekiq.hear(event)? {
            self.stage = Stage::Started;
            let shutdown_timeout = app.shutdown_timeout().unwrap_or(Settings::DEFAULT_TIMEOUT);
            effects.push(Effect::Order(RunnerId::FIRST, Order::Start { threads: 0, launch: Launch::Full }));
            effects.push(Effect::Note(Note::RunnerReady(RunnerId::FIRST)));
            effects.push(Effect::Notify(Notice::Ready { shutdown_timeout }));
        }
        Ok(())
    }
}
