//! A pool's conversation with Redis: one request at a time, and a [`Resume`] after any doubt.

use std::time::Duration;

use posse_protocol::exchange::{Exchange, Fence, Resume, Resumed};
use posse_protocol::{JobId, Moment, StoreError};

use super::outcomes::{History, Sent};
use crate::context::Context;
use crate::effect::Note;

/// How often every queue is looked at, in case a message about one was missed.
const LOOK: Duration = Duration::from_secs(5);
/// The same, where Redis is not allowed to send such messages.
const LOOK_UNTRACKED: Duration = Duration::from_millis(100);
/// After Redis has lost writes, other pools get this long to remove the copies of the jobs that they are running.
const WRITE_BACK_GRACE: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub(crate) enum Next {
    Wait,
    Resume,
    Look(Fence),
    Exchange { may_fetch: bool },
}

#[derive(Default)]
pub(crate) struct Session {
    fence: Fence,
    last_number: u64,
    last_id: u64,
    is_resumed: bool,
    /// When the request that is unanswered was sent.
    asked_at: Option<Moment>,
    /// The last exchange, until it is known whether that ran.
    unanswered: Option<Sent>,
    /// Outcomes come first on a new connection, even before the controls are read.
    is_mending: bool,
    is_polling: bool,
    look_at: Moment,
    fetch_from: Moment,
    retry_at: Moment,
    failures: u32,
    refusal: Option<String>,
    refused_at: Moment,
}

impl Session {
    pub fn is_resumed(&self) -> bool {
        self.is_resumed
    }

    pub fn has_unanswered_exchange(&self) -> bool {
        self.unanswered.is_some()
    }

    /// Why Redis refuses the pool's requests, if it does.
    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub fn next(&mut self, cx: &mut Context<'_>, has_outcomes: bool) -> Next {
        if self.asked_at.is_some() || !cx.is_due(self.retry_at) {
            Next::Wait
        } else if !self.is_resumed {
            Next::Resume
        } else if std::mem::take(&mut self.is_mending) && has_outcomes {
            Next::Exchange { may_fetch: false }
        } else if cx.is_due(self.look_at) {
            Next::Look(self.fence)
        } else {
            Next::Exchange { may_fetch: cx.is_due(self.fetch_from) }
        }
    }

    // ---- Requests

    pub fn resume(&mut self, now: Moment, known: Vec<JobId>) -> Resume {
        self.asked_at = Some(now);
        self.fence.connection += 1;
        Resume { connection: self.fence.connection, known }
    }

    pub fn look(&mut self, now: Moment) {
        self.asked_at = Some(now);
        self.look_at = now + if self.is_polling { LOOK_UNTRACKED } else { LOOK };
    }

    /// Gives the exchange its number, and ids for the jobs that it may bring.
    pub fn exchange(&mut self, now: Moment, exchange: &mut Exchange, sent: Sent) {
        self.asked_at = Some(now);
        self.last_number += 1;
        exchange.fence = self.fence;
        exchange.number = self.last_number;
        exchange.first_id = self.last_id + 1;
        self.last_id += exchange.room() as u64;
        self.unanswered = Some(sent);
    }

    // ---- Answers

    pub fn resumed(&mut self, cx: &mut Context<'_>, resumed: &Resumed) -> History {
        let unanswered = self.unanswered.take();
        let has_run = unanswered.is_some() && resumed.exchange == self.last_number;
        let is_intact = has_run || resumed.exchange == self.fence.exchange;
        if !is_intact {
            self.fetch_from = cx.now + WRITE_BACK_GRACE;
        }
        if !resumed.is_tracking && !self.is_polling {
            cx.note(Note::Untracked);
        }
        self.asked_at = None;
        self.fence.exchange = resumed.exchange;
        self.is_resumed = true;
        self.is_mending = true;
        self.is_polling = !resumed.is_tracking;
        self.look_soon();
        History { last: resumed.exchange, ran_unanswered: unanswered.filter(|_| has_run), is_intact }
    }

    pub fn looked(&mut self, cx: &mut Context<'_>) {
        self.asked_at = None;
        self.failures = 0;
        // The refusal may have been of an exchange, which is asked again only after this.
        if cx.now - self.refused_at >= LOOK && self.refusal.take().is_some() {
            cx.note(Note::Accepted);
        }
    }

    /// Returns what the exchange had, its number, and how long it took.
    pub fn exchanged(&mut self, now: Moment, is_recorded: bool) -> Option<(Sent, u64, Duration)> {
        if is_recorded {
            self.fence.exchange = self.last_number;
        }
        Some((self.unanswered.take()?, self.last_number, now - self.asked_at.take()?))
    }

    pub fn failed(&mut self, cx: &mut Context<'_>, error: &StoreError) {
        self.asked_at = None;
        self.is_resumed = false;
        self.failures += 1;
        self.retry_at = cx.now + retry_wait(error, self.failures);
        if let StoreError::Refused(cause) = error {
            self.refused_at = cx.now;
            if self.refusal.replace(cause.clone()).is_none() {
                cx.note(Note::Refused(cause.clone()));
            }
        }
    }

    pub fn closed(&mut self) {
        self.is_resumed = false;
    }

    pub fn look_soon(&mut self) {
        self.look_at = Moment::default();
    }
}

/// How long to wait after this many failures in a row.
pub fn retry_wait(error: &StoreError, failures: u32) -> Duration {
    match error {
        StoreError::Refused(_) => Duration::from_secs(1),
        _ => Duration::from_millis(10) * failures.min(25),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    /// After one answered exchange and one unanswered, Redis says that this was its last.
    fn history(last: u64) -> (bool, bool, Next) {
        let (mut bench, mut session) = (Bench::new(), Session::default());
        session.exchange(bench.now, &mut Exchange::default(), Sent::default());
        session.exchanged(bench.now, true);
        session.exchange(bench.now, &mut Exchange::default(), Sent::default());
        session.failed(&mut bench.cx(), &StoreError::Unavailable("no reply".into()));
        assert_eq!(session.next(&mut bench.cx(), true), Next::Wait);
        assert_eq!(session.next(&mut bench.after(0.1), true), Next::Resume);

        let resumed = Resumed { exchange: last, present: Vec::new(), unknown: Vec::new(), is_tracking: true };
        let history = session.resumed(&mut bench.cx(), &resumed);
        assert_eq!(session.next(&mut bench.cx(), true), Next::Exchange { may_fetch: false });
        assert_eq!(session.next(&mut bench.cx(), true), Next::Look(Fence { connection: 0, exchange: last }));
        session.look(bench.now);
        session.looked(&mut bench.cx());
        (history.ran_unanswered.is_some(), history.is_intact, session.next(&mut bench.cx(), false))
    }

    #[test]
    fn the_last_number_says_what_ran_and_what_was_lost() {
        assert_eq!(history(2), (true, true, Next::Exchange { may_fetch: true }));
        assert_eq!(history(1), (false, true, Next::Exchange { may_fetch: true }));
        assert_eq!(history(0), (false, false, Next::Exchange { may_fetch: false }));
    }

    #[test]
    fn queues_are_looked_at_far_more_often_where_redis_sends_no_news() {
        let (mut bench, mut session) = (Bench::new(), Session::default());
        for (is_tracking, note, interval) in [(true, "", 5.0), (false, "Untracked", 0.1), (false, "", 0.1)] {
            session.resumed(
                &mut bench.cx(),
                &Resumed { exchange: 0, present: Vec::new(), unknown: Vec::new(), is_tracking },
            );
            session.look(bench.now);
            session.looked(&mut bench.cx());
            assert_eq!(bench.seen(), note);
            let looks = [interval - 0.001, 0.001]
                .map(|seconds| matches!(session.next(&mut bench.after(seconds), false), Next::Look(_)));
            assert_eq!(looks, [false, true]);
            session.closed();
            assert_eq!(session.next(&mut bench.cx(), false), Next::Resume);
        }
    }

    #[test]
    fn the_wait_after_a_failure_grows_to_a_quarter_of_a_second() {
        let (mut bench, mut session, away) = (Bench::new(), Session::default(), StoreError::Unavailable(String::new()));
        let mut wait_after = |error: &StoreError| {
            session.failed(&mut bench.cx(), error);
            (session.retry_at - bench.now).as_millis()
        };
        let waits = [(); 26].map(|()| wait_after(&away));
        assert_eq!(
            [waits[0], waits[1], waits[24], waits[25], wait_after(&StoreError::Refused(String::new()))],
            [10, 20, 250, 250, 1000]
        );
    }

    #[test]
    fn an_answer_says_how_long_its_exchange_took() {
        let (mut bench, mut session) = (Bench::new(), Session::default());
        session.exchange(bench.now, &mut Exchange::default(), Sent::default());
        assert!(session.has_unanswered_exchange());
        let (_, number, took) = session.exchanged(bench.after(0.5).now, false).unwrap();
        assert_eq!((number, took.as_millis(), session.has_unanswered_exchange()), (1, 500, false));
    }
}
