//! Turns the failures of a pool's two connections into one outage, with a beginning and an end.

use posse_protocol::StoreError;
use posse_protocol::exchange::Response;
use posse_protocol::pool::Notice;

use crate::input::Input;

/// Each field says whether a connection has had no answer since its last failure.
#[derive(Default)]
pub(crate) struct Outage {
    are_requests_failing: bool,
    are_beats_failing: bool,
}

impl Outage {
    /// Gives a notice if this input begins or ends an outage.
    pub fn observe(&mut self, input: &Input) -> Option<Notice> {
        let was_away = self.is_away();
        let (is_failing, error) = match input {
            // A Redis that is full still lets a pool connect again, so that proves nothing.
            Input::Response(Ok(Response::Resumed(_)) | Err(StoreError::Forgotten)) => return None,
            Input::Response(response) => (&mut self.are_requests_failing, response.as_ref().err()),
            Input::Tried(trial) => (&mut self.are_requests_failing, trial.as_ref().err()),
            Input::Pulse(pulse) => (&mut self.are_beats_failing, pulse.as_ref().err()),
            _ => return None,
        };
        // With any other error, Redis has answered.
        let cause = match error {
            Some(StoreError::Unavailable(cause)) => Some(cause),
            _ => None,
        };
        *is_failing = cause.is_some();
        (self.is_away() != was_away).then(|| Notice::Outage(cause.cloned()))
    }

    fn is_away(&self) -> bool {
        self.are_requests_failing || self.are_beats_failing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_begins_with_the_first_failure_and_ends_when_both_connections_are_answered() {
        let away = |cause: &str| StoreError::Unavailable(cause.into());
        let mut outage = Outage::default();
        for (input, notice) in [
            (Input::Pulse(Err(StoreError::Refused("NOPERM".into()))), None),
            (Input::Response(Err(away("first"))), Some(Notice::Outage(Some("first".into())))),
            (Input::Pulse(Err(away("second"))), None),
            (Input::Pulse(Ok(Default::default())), None),
            (Input::Response(Err(StoreError::Forgotten)), None),
            (Input::Response(Ok(Response::Exchanged(Box::default()))), Some(Notice::Outage(None))),
        ] {
            assert_eq!(outage.observe(&input), notice, "{input:?}");
        }
    }
}
