//! Everything that can happen to the driver, apart from its clock.

use std::io;

use posse_config::Resolved;
use posse_pool::control::Message;
use posse_store::{Demands, Overview};
use posse_supervisor_core::{ChildId, Generation, Input};
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use crate::remote::{Caller, Request};

pub(crate) enum Event {
    /// It is for the core as it stands.
    Input(Input),
    Signal(Signal),
    Request(Request, Caller),
    Message(ChildId, Message),
    Read(Generation, Result<Box<Resolved>, String>),
    /// Nothing more is to be done for a pool that has exited. This many of its jobs were recovered.
    CleanedUp(ChildId, u64),
    /// Asks for the metrics, given what Redis has just said.
    Scrape(Option<Box<(Overview, Demands)>>, oneshot::Sender<String>),
    /// Asks why the daemon is not ready, if it is not.
    Probe(oneshot::Sender<Option<String>>),
}

pub(crate) type Events = mpsc::UnboundedSender<Event>;

pub(crate) fn forward_signals(events: &Events) -> io::Result<()> {
    use Signal as S;
    for number in [S::TERM, S::INT, S::TSTP, S::TTIN, S::HUP, S::USR1, S::USR2, S::CHILD] {
        let (mut arrivals, events) = (signal(SignalKind::from_raw(number.as_raw()))?, events.clone());
        tokio::spawn(
            async move { while arrivals.recv().await.is_some() && events.send(Event::Signal(number)).is_ok() {} },
        );
    }
    // Caught in vain, so that a log file which reaches its size limit gives an error rather than ending the daemon.
    signal(SignalKind::from_raw(S::XFSZ.as_raw())).map(drop)
}
