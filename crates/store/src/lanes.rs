//! Looking at the lanes of waitlists, of which there may be any number.

use std::collections::{BTreeMap, BTreeSet};

use posse_job::key::KeyId;
use posse_job::{Job, Timestamp};
use posse_protocol::{Controls, Waitlist};
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};
use serde_json::json;

use crate::link::Link;
use crate::recovery::READ_BYTES;
use crate::reply::Payload;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static SURVEY: Script = script!("survey_waitlists");
static COUNT: Script = script!("count_waitlists");

/// How many of a waitlist's longest lanes are described.
const LONGEST: usize = 10;
const WAITLISTS_AT_ONCE: usize = 100;

/// The lanes of one waitlist.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Lanes {
    /// The jobs in all of them.
    pub size: usize,
    /// Those that wait for a limit or a pause, and not only for their turn.
    pub resting: usize,
    /// Those in the unsorted lane.
    pub unsorted: usize,
    /// Those whose key is paused.
    pub paused: usize,
    /// How many lanes there are, and how many of those wait only for their turn.
    pub keys: usize,
    pub ready_keys: usize,
    /// Since when the oldest job has waited, and the oldest whose key is not paused.
    #[serde(deserialize_with = "time")]
    pub since: Option<Timestamp>,
    #[serde(deserialize_with = "time")]
    pub unpaused_since: Option<Timestamp>,
    /// Whether those two times are from only some of the lanes, so that an older job may have been missed.
    pub is_sampled: bool,
    /// The longest first. The unsorted lane is never among them.
    pub longest: Vec<LaneState>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct LaneState {
    pub key: KeyId,
    pub size: usize,
    /// How many more of its jobs are with pools.
    pub held: usize,
    pub is_resting: bool,
    #[serde(deserialize_with = "job")]
    pub next: Option<Job>,
}

pub(crate) fn time<'de, D: Deserializer<'de>>(reply: D) -> Result<Option<Timestamp>, D::Error> {
    Ok(Option::<f64>::deserialize(reply)?.and_then(Timestamp::from_number))
}

fn job<'de, D: Deserializer<'de>>(reply: D) -> Result<Option<Job>, D::Error> {
    Ok(Option::<Payload>::deserialize(reply)?.and_then(|Payload(payload)| Job::parse(&payload).ok()))
}

/// The paused keys of a waitlist, as scripts read a set.
pub(crate) fn paused_keys(controls: &Controls, list: &Waitlist, now: Timestamp) -> BTreeMap<KeyId, bool> {
    controls.paused(now).filter_map(|pause| Some((pause.target.key_in(list)?, true))).collect()
}

impl<L: Link> Store<L> {
    /// Every waitlist that holds a job.
    pub(crate) async fn waitlists(&mut self, controls: &Controls) -> Result<BTreeMap<Waitlist, Lanes>, Error> {
        let (lists, now) = (Vec::from_iter(controls.waitlists.keys()), self.link.now());
        let ask =
            |list: &&Waitlist| json!({ "name": keys::waitlist_name(list), "paused": paused_keys(controls, list, now) });
        let mut surveyed = Vec::<Lanes>::new();
        while surveyed.len() < lists.len() {
            let asked = Vec::from_iter(lists[surveyed.len()..].iter().take(WAITLISTS_AT_ONCE).map(ask));
            let call = SURVEY.call().with("waitlists", asked).with("longest", LONGEST).with("budget", READ_BYTES / 2);
            surveyed.append(&mut self.eval(call).await?);
        }

        let mut found = BTreeMap::from_iter(lists.into_iter().cloned().zip(surveyed));
        for list in &controls.old_waitlists {
            let size = self.size_of_old(list).await?;
            let lanes = found.entry(list.clone()).or_default();
            lanes.size += size;
            lanes.unsorted += size;
            lanes.is_sampled |= size > 0;
        }
        found.retain(|_, lanes| lanes.size > 0);
        Ok(found)
    }

    /// How many jobs each of these has.
    pub(crate) async fn sizes_of(&mut self, lists: &[&Waitlist]) -> Result<Vec<usize>, Error> {
        let mut sizes = Vec::new();
        for some in lists.chunks(WAITLISTS_AT_ONCE) {
            let names = Vec::from_iter(some.iter().map(|list| keys::waitlist_name(list)));
            sizes.append(&mut self.eval(COUNT.call().with("names", names)).await?);
        }
        Ok(sizes)
    }

    /// The keys that have jobs.
    pub(crate) async fn keys_in(&mut self, list: &Waitlist) -> Result<BTreeSet<KeyId>, Error> {
        let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
        loop {
            let page: BTreeMap<KeyId, IgnoredAny>;
            (cursor, page) = self.command("ZSCAN", words![keys::lane_sizes(list), cursor, "COUNT", 1000]).await?;
            found.extend(page.into_keys());
            if cursor == "0" {
                return Ok(found);
            }
        }
    }
}
