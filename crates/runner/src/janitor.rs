//! A process that outlives a pool just long enough to kill what its jobs had started.
//!
//! Each line of its input lists the sessions of the pool's runners, and the end of input means that the pool is gone.
//! It holds the pool's control socket open, so the supervisor hands the jobs back only after it has finished.

use std::io;
use std::process::ExitCode;

use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use crate::process;

pub fn main() -> io::Result<ExitCode> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        // Caught in vain: a signal to the whole service must not end it before its pool.
        for caught in [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::TSTP, Signal::USR1, Signal::USR2] {
            drop(signal(SignalKind::from_raw(caught.as_raw()))?);
        }
        let last = io::stdin().lines().map_while(Result::ok).last().unwrap_or_default();
        let sessions: Vec<u32> = last.split(' ').filter_map(|session| session.parse().ok()).collect();
        process::kill_all(|entry| sessions.contains(&entry.session)).await;
        Ok(ExitCode::SUCCESS)
    })
}
