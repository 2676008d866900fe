//! Following Sentinel's announcements.
//!
//! In a planned failover the old primary goes on taking writes for seconds after its replica was promoted, and they are
//! all lost. So commands wait from the first word of a failover until its end, and then go to the new primary.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use fred::prelude::{ClientLike, EventInterface, PubsubInterface};
use posse_config::{Address, Redis, Sentinel};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::dial::dial;
use super::login;

/// The longest that commands wait for the end of a failover.
const PATIENCE: Duration = Duration::from_secs(5);
/// A subscription that has been quiet this long is tested.
const QUIET: Duration = Duration::from_secs(10);

const BEGUN: &str = "+try-failover";
const SWITCHED: &str = "+switch-master";
const ABORTED: [&str; 3] =
    ["-failover-abort-not-elected", "-failover-abort-no-good-slave", "-failover-abort-slave-timeout"];

#[derive(Default)]
struct State {
    /// Until when to wait, for each Sentinel that is attempting a failover.
    attempts: BTreeMap<usize, Instant>,
    switches: u64,
    /// The Sentinel that announced the last switch. Others may not know of it yet.
    announcer: Option<usize>,
}

/// One subscription to each Sentinel, shared by all of a process's connections to that primary.
#[derive(Default)]
pub(crate) struct Listener {
    state: watch::Sender<State>,
    tasks: OnceLock<JoinSet<()>>,
}

/// What one connection has heard.
pub(crate) struct Announcements {
    state: watch::Receiver<State>,
    switches: u64,
}

impl Listener {
    pub fn announcements(&self) -> Announcements {
        Announcements { state: self.state.subscribe(), switches: 0 }
    }

    pub fn start(&self, redis: &Redis) {
        let Address::Sentinel { sentinels, .. } = &redis.address else { return };
        let listen = |index| {
            let (redis, state) = (redis.clone(), self.state.clone());
            async move {
                loop {
                    subscribe(&redis, index, &state).await;
                    sleep(Duration::from_secs(1)).await;
                }
            }
        };
        self.tasks.get_or_init(|| (0..sentinels.len()).map(listen).collect());
    }
}

/// Returns when the subscription has failed. Whatever is missed meanwhile ends in a refusal from the old primary.
async fn subscribe(redis: &Redis, index: usize, state: &watch::Sender<State>) -> Option<()> {
    let (redis, _) = login::refreshed(redis).await;
    let Address::Sentinel { name, sentinels } = &redis.address else { return None };
    let mut dialled = dial(&sentinels[index].beside(&redis)).await.ok()?;
    let (client, mut messages) = (dialled.client.clone(), dialled.client.message_rx());
    let channels = Vec::from_iter([BEGUN, SWITCHED].into_iter().chain(ABORTED));
    timeout(QUIET, client.subscribe(channels)).await.ok()?.ok()?;
    loop {
        tokio::select! {
            message = messages.recv() => {
                let message = message.ok()?;
                state.send_if_modified(|state| state.hear(index, &message.channel, &message.value.as_str().unwrap_or_default(), name));
            }
            () = dialled.closed() => return None,
            () = sleep(QUIET) => timeout(QUIET, client.ping::<()>(None)).await.ok()?.ok()?,
        }
    }
}

impl State {
    /// Says whether the message was about our primary.
    fn hear(&mut self, sentinel: usize, channel: &str, message: &str, name: &str) -> bool {
        // A switch begins with the name, and the others with `master` and then the name.
        if message.split(' ').nth(usize::from(channel != SWITCHED)) != Some(name) {
            return false;
        }
        match channel {
            BEGUN => _ = self.attempts.insert(sentinel, Instant::now() + PATIENCE),
            SWITCHED => {
                *self = Self { attempts: BTreeMap::new(), switches: self.switches + 1, announcer: Some(sentinel) }
            }
            _ => _ = self.attempts.remove(&sentinel),
        }
        true
    }
}

impl Announcements {
    /// Waits until no failover is under way. Says whether there has been a switch since the last call.
    pub async fn await_calm(&mut self) -> bool {
        let deadline = self.state.borrow().attempts.values().max().copied();
        if let Some(deadline) = deadline.filter(|deadline| *deadline > Instant::now()) {
            _ = timeout_at(deadline, self.state.wait_for(|state| state.attempts.is_empty())).await;
        }
        let switches = self.state.borrow().switches;
        std::mem::replace(&mut self.switches, switches) != switches
    }

    /// Waits for a switch that [`await_calm`](Self::await_calm) has not reported.
    pub async fn switch(&mut self) {
        let known = self.switches;
        if self.state.wait_for(|state| state.switches != known).await.is_err() {
            std::future::pending().await
        }
    }

    pub fn in_order_of_trust(&self, mut sentinels: Vec<Sentinel>) -> Vec<Sentinel> {
        let announcer = self.state.borrow().announcer.map(|index| sentinels.swap_remove(index));
        fastrand::shuffle(&mut sentinels);
        announcer.into_iter().chain(sentinels).collect()
    }
}
