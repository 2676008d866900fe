//! Everything that a supervisor can ask for. Effects must be carried out in order.

use std::sync::Arc;
use std::time::Duration;

use posse_config::{Redis, Settings};
use posse_protocol::plan::Plan;
use posse_protocol::pool::{Instruction, Registration};

use crate::ids::{CallerId, ChildId, Generation};
use crate::input::Ending;

#[derive(Debug)]
pub enum Effect {
    /// If that fails, the child has [`Exited`](crate::Input::Exited).
    Spawn(ChildId, Box<Plan>),
    Tell(ChildId, Instruction),
    Kill(ChildId),
    /// Waits until all that the child started is gone. With a registration, it then hands back the child's jobs.
    CleanUp(ChildId, Option<Box<Registration>>, Ending),

    /// Enters the newest release, reads the settings there, and opens their log files.
    ReadSettings(Generation),
    /// Finds out whether a pool could work on this Redis.
    TryRedis(Generation, Redis),
    /// A reload has succeeded, so its release and these settings stay.
    Keep(Arc<Settings>),
    /// A reload has ended early. The last release and these settings are in force again.
    GoBack(Arc<Settings>),
    /// The pool that was ready last works on this Redis.
    UseRedis(Redis),

    Systemd(Systemd),
    /// The error says why the request has failed.
    Answer(CallerId, Result<(), String>),
    Note(Note),

    /// Returns held-back jobs to their queues. This much of the shutdown timeout is left.
    GiveBack(Duration),
    /// It is the last effect.
    Exit {
        has_failed: bool,
    },
}

/// What systemd is told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Systemd {
    /// The start or a reload is over, whether or not the reload has worked.
    Ready,
    Reloading,
    /// The stop may take this long from now.
    Stopping(Duration),
}

/// Something that an operator should hear of.
#[derive(Debug, PartialEq)]
pub enum Note {
    ChildReady(ChildId),
    ChildEnded(ChildId, Ending),
    /// A child that was lost is being started again.
    Restarting,
    /// It is being killed, for a fault that is worded to follow its name.
    Killing(ChildId, String),
    /// It has been killed and has not ended, so nothing waits for it any longer.
    Unkillable(ChildId),
    /// It has this long to finish its jobs, because it is in a successor's way.
    Evicting(ChildId, Obstacle, Duration),

    /// Every pool has started. This says why the daemon is not ready all the same.
    Started(Option<String>),
    Stopping,
    RedisIsAway(String),
    RedisIsBack,

    ReloadBegun,
    /// It waits for up to this long, for this reason.
    ReloadWaits(Duration, String),
    ReloadSuperseded,
    ReloadComplete,
    /// This is the whole sentence, as callers get it too.
    ReloadFailed(String),
    /// The reload under way is given up, because the daemon is going quiet.
    ReloadGivenUp,
    /// A reload does not begin, for this reason.
    ReloadRefused(String),
}

/// Why a new child cannot run beside an old one. The reasons are worded to follow "the app".
#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    /// The app cannot run twice, or is not to.
    Exclusive(String),
    Memory(String),
    /// `--max-app-copies` is reached.
    Copies,
    /// The old one's shutdown hooks are overdue.
    Hooks,
}
