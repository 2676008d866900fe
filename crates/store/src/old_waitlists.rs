//! The waitlists of earlier releases, which were not made of lanes.
//!
//! Pools, and commands that change jobs, move their jobs to the waitlist's unsorted lane. A command that only reads
//! leaves them where they are, because a pool of the first release would never take them from a lane.

use bytes::Bytes;
use posse_job::key::KeyId;
use posse_job::suspect::Isolation;
use posse_protocol::{Controls, Waitlist};
use serde::Serialize;

use crate::link::Link;
use crate::recovery::READ_BYTES;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static UPGRADE: Script = script!("upgrade_waitlist", "controls", "waitlists", "lanes");

/// In format 1 a waitlist is a sorted set, and each member is a payload after a ticket of this many bytes.
const SORTED: &str = "posse:1:waitlist:";
const TICKET_BYTES: usize = 32;
/// In format 2 it is a list.
const LISTS: [(Isolation, &str); 4] = [
    (Isolation::None, "posse:2:waitlist:"),
    (Isolation::Few, "posse:2:suspects:few:"),
    (Isolation::Runner, "posse:2:suspects:runner:"),
    (Isolation::Host, "posse:2:suspects:host:"),
];

#[derive(Serialize)]
pub(crate) struct OldKey {
    pub key: String,
    pub is_sorted: bool,
}

/// The keys that may have the waitlist's jobs, those with the earliest jobs first.
pub(crate) fn keys_of(list: &Waitlist) -> Vec<OldKey> {
    let plain = keys::waitlist(LISTS[list.isolation as usize].1, list);
    let mut found = vec![OldKey { key: keys::lane_aside(&plain), is_sorted: false }];
    if list.isolation == Isolation::None {
        found.push(OldKey { key: keys::waitlist(SORTED, list), is_sorted: true });
    }
    found.push(OldKey { key: plain, is_sorted: false });
    found
}

pub(crate) fn waitlist_of(key: &str) -> Option<Waitlist> {
    keys::read_waitlist(key, LISTS.into_iter().chain([(Isolation::None, SORTED)]))
}

pub(crate) fn without_ticket(member: &Bytes) -> Bytes {
    member.slice(TICKET_BYTES.min(member.len())..)
}

impl<L: Link> Store<L> {
    /// Says whether there were any.
    pub(crate) async fn upgrade_waitlists(&mut self, controls: &Controls) -> Result<bool, Error> {
        for list in &controls.old_waitlists {
            let call = || {
                let call = UPGRADE.call().with("name", keys::waitlist_name(list)).with("lane", KeyId::UNSORTED);
                call.with("keys", keys_of(list)).with("budget", READ_BYTES)
            };
            while self.eval(call()).await?.flag() {}
        }
        Ok(!controls.old_waitlists.is_empty())
    }

    pub(crate) async fn size_of_old(&mut self, list: &Waitlist) -> Result<usize, Error> {
        let mut size = 0;
        for OldKey { key, is_sorted } in keys_of(list) {
            size += self.command(if is_sorted { "ZCARD" } else { "LLEN" }, words![key]).await?.count();
        }
        Ok(size)
    }
}
