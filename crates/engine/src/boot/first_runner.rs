//! Waiting for a process to load the app. The wait ends with its answer, with its death, or at a deadline.

use std::fmt::Display;

use posse_job::retry::Failure;
use posse_protocol::Moment;
use posse_protocol::runner::Event;

/// What is said if an app takes too long to load.
pub const TOO_SLOW: &str = "the app did not finish loading in time; see --boot-timeout";

/// Why a pool cannot start.
pub fn refusal(cause: impl Display) -> Box<Failure> {
    Box::new(Failure::new("Posse::StartError", cause))
}

pub struct FirstRunner {
    /// What a message calls the process.
    name: &'static str,
    /// When its next answer must have come. [`Moment::NEVER`] while none is awaited.
    pub deadline: Moment,
    refusal: Option<Box<Failure>>,
}

impl FirstRunner {
    pub fn new(name: &'static str, deadline: Moment) -> Self {
        Self { name, deadline, refusal: None }
    }

    /// Gives back any event that is not about its end. The error is why it has ended.
    pub fn hear(&mut self, event: Event) -> Result<Option<Event>, Box<Failure>> {
        match event {
            Event::Refused(failure) => {
                self.refusal = Some(failure);
                Ok(None)
            }
            Event::Exited(how) => {
                Err(self.refusal.take().unwrap_or_else(|| refusal(format!("{} ended with {how}", self.name))))
            }
            Event::Booted(_) | Event::Ready(_) => {
                self.deadline = Moment::NEVER;
                Ok(Some(event))
            }
            _ => Ok(Some(event)),
        }
    }

    pub fn check_time(&self, now: Moment) -> Result<(), Box<Failure>> {
        if now < self.deadline { Ok(()) } else { Err(refusal(TOO_SLOW)) }
    }
}
