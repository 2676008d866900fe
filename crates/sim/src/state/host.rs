//! One machine: its daemon, what is deployed there, and the faults that it is under.

use posse_job::Timestamp;
use posse_protocol::Moment;

use super::daemon::Daemon;
use crate::hosting::Code;

#[derive(Default)]
pub struct Host {
    pub daemon: Option<Daemon>,
    /// When systemd starts the next daemon. It is [`Moment::NEVER`] after the last stop.
    pub start_at: Moment,
    pub code: Code,
    pub has_broken_settings: bool,
    pub processes: usize,
    /// Whether anything has been done here that only an operator's reload or restart undoes.
    pub needs_operator: bool,
    /// When a fault last struck one of its processes, or until when one lasts.
    pub disturbed_until: Moment,

    pub cut_until: Moment,
    /// Until when it has had a reason to miss beats.
    pub troubled_until: Moment,
    /// How many seconds its clock is ahead of Redis's.
    pub skew: f64,
    pub next_tick: Option<Timestamp>,
}
