//! The waitlists of earlier releases, which were not made of lanes.
//!
//! Pools, and commands that change jobs, move their jobs to the waitlist's unsorted lane. A command that only reads
//! leaves them where they are, because a pool of the first release would never take them from a lane.

use posse_protocol::{Controls, Waitlist};
use serde_json::json;

use crate::link::Link;
use crate::location::{Form, Part, Stored};
use crate::recovery::READ_BYTES;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static UPGRADE: Script = script!("upgrade_waitlist");

/// In format 1 each member of a waitlist is a payload after a ticket of this many bytes.
const TICKET_BYTES: usize = 32;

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
            let old = Vec::from_iter(Part::all_of_old_waitlist(list).into_iter().map(encode));
            let call =
                || UPGRADE.call().with("name", keys::waitlist_name(list)).with("old", &old).with("budget", READ_BYTES);
            while self.eval(call()).await? {}
        }
        Ok(!controls.old_waitlists.is_empty())
    }

    pub(crate) async fn size_of_old(&mut self, list: &Waitlist) -> Result<usize, Error> {
        let mut size = 0;
        for Part { key, form, .. } in Part::all_of_old_waitlist(list) {
            size += self.command::<usize>(if form == Form::List { "LLEN" } else { "ZCARD" }, words![key]).await?;
        }
        Ok(size)
    }
}
