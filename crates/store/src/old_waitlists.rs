//! The waitlists of earlier releases, which were not made of lanes.
//!
//! Pools, and commands that change jobs, move their jobs to the waitlist's unsorted lane. A command that only reads
//! leaves them where they are, because a pool of the first release would never take them from a lane.

use posse_job::suspect::Isolation;
use posse_protocol::{Controls, Waitlist};
use serde_json::json;

use crate::link::Link;
use crate::location::{Form, Location, Part, Stored};
use crate::recovery::READ_BYTES;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static UPGRADE: Script = script!("upgrade_waitlist");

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

/// The keys that may have the waitlist's jobs, those with the earliest jobs first.
pub(crate) fn parts_of(list: &Waitlist) -> Vec<Part> {
    let part = |key, form| Part { location: Location::Lane(list.clone().unsorted()), key, form };
    let plain = keys::waitlist(LISTS[list.isolation as usize].1, list);
    let mut found = vec![part(keys::Aside::of(&plain).key, Form::List)];
    if list.isolation == Isolation::None {
        found.push(part(keys::waitlist(SORTED, list), Form::Tickets));
    }
    found.push(part(plain, Form::List));
    found
}

pub(crate) fn waitlist_of(key: &str) -> Option<Waitlist> {
    keys::read_waitlist(key, LISTS.into_iter().chain([(Isolation::None, SORTED)]))
}

pub(crate) fn without_ticket(Stored { payload, .. }: &Stored) -> Stored {
    Stored { payload: payload.slice(TICKET_BYTES.min(payload.len())..), score: None }
}

impl<L: Link> Store<L> {
    /// Says whether there were any.
    pub(crate) async fn upgrade_waitlists(&mut self, controls: &Controls) -> Result<bool, Error> {
        let encode = |Part { key, form, .. }| match form {
            Form::Tickets => json!({ "key": key, "ticket": TICKET_BYTES }),
            _ => json!({ "key": key }),
        };
        for list in &controls.old_waitlists {
            let old = Vec::from_iter(parts_of(list).into_iter().map(encode));
            let call =
                || UPGRADE.call().with("name", keys::waitlist_name(list)).with("old", &old).with("budget", READ_BYTES);
            while self.eval(call()).await? {}
        }
        Ok(!controls.old_waitlists.is_empty())
    }

    pub(crate) async fn size_of_old(&mut self, list: &Waitlist) -> Result<usize, Error> {
        let mut size = 0;
        for Part { key, form, .. } in parts_of(list) {
            size += self.command::<usize>(if form == Form::List { "LLEN" } else { "ZCARD" }, words![key]).await?;
        }
        Ok(size)
    }
}
