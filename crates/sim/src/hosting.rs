//! What a seed draws about the daemons: how they host the app, what is deployed, and what operators do to them.

use std::time::Duration;

use fastrand::Rng;
use posse_config::Replace;
use posse_supervisor_core::Request;

use crate::time::between;

#[derive(Clone)]
pub struct Hosting {
    /// How many pools each daemon has at first.
    pub processes: usize,
    pub preload: bool,
    pub replace: Replace,
    /// Whether the cgroup has room for the pools, and for no further copy of the app.
    pub is_memory_tight: bool,
    /// Whether the app refuses to load beside another copy for the same pool, as one with a pidfile does.
    pub refuses_twins: bool,
    /// Each with its time from the daemons' start, and its host's number before that is wrapped round.
    pub incidents: Vec<(Duration, usize, Incident)>,
}

/// What a version of the app does as it boots.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Code {
    #[default]
    Good,
    /// It takes three times as long to load, which may pass the boot timeout.
    Slow,
    HangsLoading,
    HangsStarting,
    FailsLoading,
    FailsStarting,
    /// Its start-up hooks send TSTP to their own process.
    QuietsItself,
}

#[derive(Clone, Debug)]
pub enum Incident {
    /// As a signal, or with `true` as a command that waits for its answer.
    Ask(Request, bool),
    /// This code is in place for this long. Each of these three comes with a reload.
    Deploy(Code, Duration),
    BreakSettings(Duration),
    Resize(usize),
    /// TSTP or TERM, to one pool or one runner.
    QuietPool,
    StopPool,
    QuietRunner,
    StopRunner,
    SupervisorDies,
    SupervisorFreezes(Duration),
}

impl Default for Hosting {
    fn default() -> Self {
        Self {
            processes: 1,
            preload: false,
            replace: Replace::Auto,
            is_memory_tight: false,
            refuses_twins: false,
            incidents: Vec::new(),
        }
    }
}

impl Hosting {
    /// The incidents come within `span`, of which the first `boot` is the daemons' start.
    pub fn new(mut random: Rng, boot: Duration, span: Duration) -> Self {
        let mut hosting = Self {
            processes: if random.f64() < 0.3 { 2 } else { 1 },
            preload: random.f64() < 0.2,
            replace: if random.f64() < 0.07 { Replace::Sequence } else { Replace::Auto },
            is_memory_tight: random.f64() < 0.1,
            refuses_twins: random.f64() < 0.07,
            incidents: Vec::new(),
        };
        // A fork does not load the app, and so cannot refuse to.
        hosting.refuses_twins &= !hosting.preload;
        let count = if random.bool() { 0 } else { random.usize(1..8) };
        for _ in 0..count {
            // Most come during the start, or during the reload that an earlier one has begun.
            let (at, host) = match (random.u8(..4), hosting.incidents.last()) {
                (0, _) => (boot.mul_f64(1.5 * random.f64()), random.usize(..)),
                (1, Some((at, host, _))) => (*at + boot.mul_f64(1.2 * random.f64()), *host),
                (2, Some((at, host, _))) => (*at + between(&mut random, 0.000_1..5.0), *host),
                _ => (span.mul_f64(random.f64()), random.usize(..)),
            };
            hosting.incidents.push((at.min(span), host, Incident::new(&mut random)));
        }
        hosting
    }

    /// Whether a runner must be gone before its successor loads.
    pub fn is_sequential(&self) -> bool {
        self.replace == Replace::Sequence || self.is_memory_tight || self.refuses_twins
    }
}

impl Incident {
    fn new(random: &mut Rng) -> Self {
        use Code::*;
        use Request::*;
        let lasts = between(random, 1.0..400.0);
        let request = [Reload, Reload, Reload, Reload, Quiet, Drain, Stop, Backtraces][random.usize(..8)];
        let code = [Slow, HangsLoading, HangsStarting, FailsLoading, FailsStarting, QuietsItself][random.usize(..6)];
        match random.u8(..20) {
            0..6 => Self::Ask(request, random.bool()),
            6..11 => Self::Deploy(code, lasts),
            11 => Self::BreakSettings(lasts),
            12 => Self::Resize(random.usize(1..=3)),
            13 | 14 => Self::QuietPool,
            15 => Self::StopPool,
            16 => Self::QuietRunner,
            17 => Self::StopRunner,
            18 => Self::SupervisorDies,
            _ => Self::SupervisorFreezes(lasts / 5),
        }
    }
}
