//! Looking at the lanes of a waitlist, of which there may be any number.

use std::collections::BTreeSet;

use posse_job::key::KeyId;
use posse_job::{Job, Timestamp};
use posse_protocol::Waitlist;

use crate::recovery::READ_BYTES;
use crate::reply::Reply;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static SURVEY_LANES: Script = script!("survey_lanes", "lanes");

/// How many of the longest lanes are looked at.
const LONGEST: usize = 10;

#[derive(Clone, Debug, Default)]
pub struct Lanes {
    /// The jobs in all of them, and in those that wait for a limit or a pause and not for their turn.
    pub size: usize,
    pub resting: usize,
    /// The jobs in the unsorted lane, which is never in the `sample`.
    pub unsorted: usize,
    /// How many there are, and how many of those wait for their turn.
    pub keys: usize,
    pub ready_keys: usize,
    /// The longest first, and then a few others that may have waited long.
    pub sample: Vec<LaneState>,
}

#[derive(Clone, Debug)]
pub struct LaneState {
    pub key: KeyId,
    pub size: usize,
    /// How many more of its jobs are with pools.
    pub held: usize,
    pub is_resting: bool,
    pub next: Option<Job>,
}

impl Lanes {
    /// Since when a job has been waiting only for its turn.
    pub(crate) fn waiting_since(&self) -> Option<Timestamp> {
        self.sample.iter().filter(|lane| !lane.is_resting).filter_map(|lane| lane.next.as_ref()?.waiting_since()).min()
    }
}

impl Store {
    pub(crate) async fn lanes(&mut self, list: &Waitlist) -> Result<Lanes, Error> {
        let call = SURVEY_LANES.call().with("name", keys::waitlist_name(list)).with("longest", LONGEST);
        let mut reply = self.eval(call.with("budget", READ_BYTES / 4)).await?;
        let lane = |mut lane: Reply| LaneState {
            key: lane.field("key").text().parse().unwrap_or(KeyId::NONE),
            size: lane.field("size").count(),
            held: lane.field("held").count(),
            is_resting: lane.field("is_resting").flag(),
            next: lane.field("first").bytes().and_then(|payload| Job::parse(&payload).ok()),
        };
        let [size, resting, unsorted, keys, ready_keys] =
            ["size", "resting", "unsorted", "keys", "ready_keys"].map(|name| reply.field(name).count());
        Ok(Lanes {
            size,
            resting,
            unsorted,
            keys,
            ready_keys,
            sample: reply.field("shown").items().map(lane).collect(),
        })
    }

    /// The keys that have jobs.
    pub(crate) async fn keys_in(&mut self, list: &Waitlist) -> Result<BTreeSet<KeyId>, Error> {
        let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
        loop {
            let [next, keys] =
                self.command("ZSCAN", words![keys::lane_sizes(list), cursor, "COUNT", 1000]).await?.split();
            found.extend(keys.pairs().filter_map(|(key, _)| key.text().parse::<KeyId>().ok()));
            cursor = next.text();
            if cursor == "0" {
                return Ok(found);
            }
        }
    }
}
