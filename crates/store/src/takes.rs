//! A take and its limits as `lua/lib/taking.lua` reads them, and its result.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use posse_config::Limits;
use posse_job::key::KeyId;
use posse_job::suspect::Isolation;
use posse_job::{Job, Timestamp};
use posse_protocol::exchange::{Hold, Holdable, KeyLimits, KeyRules, Left, Limit, Take, Taken};
use posse_protocol::{Identity, Lane, Source};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::keys;
use crate::reply::Payload;
use crate::script::Call;

/// The most bytes that one take brings for sorting. They pass through Lua twice.
const SORTING_BUDGET: usize = 256 << 10;
/// Pools sort no queue ahead of their threads once Redis has used this share of its `maxmemory`.
pub const CROWDED_FROM: f64 = 0.8;

#[derive(Serialize)]
pub(crate) struct TakeArguments {
    kind: &'static str,
    key: String,
    share: usize,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    may_be_large: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    limits: Vec<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rank: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    most: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    holdable: Option<Arc<[String]>>,
    #[serde(flatten)]
    sorting: Option<SortingArguments>,
    #[serde(flatten)]
    waitlist: Option<WaitlistArguments>,
}

#[derive(Serialize)]
struct SortingArguments {
    budget: usize,
    crowded_from: f64,
}

#[derive(Serialize)]
struct WaitlistArguments {
    name: String,
    key_limits: Vec<Value>,
    paused: BTreeMap<KeyId, bool>,
    await_verdicts: bool,
    is_in_use: bool,
}

#[derive(Deserialize)]
pub(crate) struct TakeReply {
    /// `None` stands for a large job, which has a key of its own.
    pub jobs: Vec<Option<Payload>>,
    /// Each lane that had a turn, and how many jobs it gave.
    turns: Vec<(KeyId, usize)>,
    due_at: Vec<f64>,
    pub left: LeftReply,
    pub is_reserved: bool,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LeftReply {
    Nothing,
    More,
    /// In milliseconds, or 0 if the wait is not known.
    Limited(u64),
    Crowded,
    Refused(String),
}

impl TakeArguments {
    pub fn new(call: &mut Call, identity: &Identity, take: &Take, may_be_large: bool) -> Self {
        let Take { source, share, most, limits, rank, keys: rules, sorting } = take;
        let key = keys::of(source);
        if source.queue().is_some() {
            call.key(key.clone());
        }
        let waitlist = |rules: &KeyRules| {
            Some(WaitlistArguments {
                name: keys::waitlist_name(source.waitlist()?),
                key_limits: rules.limits.iter().map(key_limits).collect(),
                paused: rules.paused.iter().map(|key| (*key, true)).collect(),
                await_verdicts: rules.awaits_verdicts,
                is_in_use: rules.are_in_use,
            })
        };
        Self {
            kind: match source {
                Source::Queue(_) => "queue",
                Source::Waitlist(_) | Source::Lane(_) => "waitlist",
                Source::Due(_) => "set",
            },
            key,
            share: *share,
            may_be_large,
            limits: limit_arguments(identity, source, limits),
            rank: rank.map(|rank| json!({ "order": format!("{:x}", rank.order), "position": rank.position })),
            most: *most,
            holdable: sorting.as_ref().map(|holdable| match holdable {
                // Every payload mentions the empty name.
                Holdable::All => [String::new()].into(),
                Holdable::Classes(classes) => classes.clone(),
            }),
            sorting: None,
            waitlist: rules.as_deref().and_then(waitlist),
        }
    }

    pub fn for_sorting(self) -> Self {
        Self { sorting: Some(SortingArguments { budget: SORTING_BUDGET, crowded_from: CROWDED_FROM }), ..self }
    }
}

/// What `lua/lib/limits.lua` reads.
pub(crate) fn limit_arguments(identity: &Identity, source: &Source, limits: &[Limit]) -> Vec<Value> {
    let encode = |Limit { counter, limits, limit_fetch }: &Limit| {
        let mut found = numbers(*limits);
        found["slots"] = keys::slots(counter).into();
        found["starts"] = keys::starts(counter).into();
        found["is_shared"] = true.into();
        if let Some(earlier) = limit_fetch {
            found["limit_fetch"] = json!({ "queue": counter.subject.parts().1, "earlier": earlier });
        }
        found
    };
    let is_alone = source.waitlist().is_some_and(|list| list.isolation == Isolation::Host);
    let host = is_alone.then(|| json!({ "slots": keys::host_slot(identity), "concurrency": 1 }));
    limits.iter().map(encode).chain(host).collect()
}

fn numbers(limits: Limits) -> Value {
    let mut found = json!({});
    if let Some(concurrency) = limits.concurrency {
        found["concurrency"] = concurrency.into();
    }
    if let Some(rate) = limits.rate {
        found["rate"] = rate.count.into();
        found["period"] = (rate.period.as_millis() as u64).into();
    }
    found
}

fn key_limits(KeyLimits { subject, usual, exceptions, is_shared }: &KeyLimits) -> Value {
    let exceptions: BTreeMap<_, _> = exceptions.iter().map(|(key, limits)| (key, numbers(*limits))).collect();
    json!({ "subject": keys::subject(subject), "usual": numbers(*usual), "exceptions": exceptions, "is_shared": is_shared })
}

impl TakeReply {
    /// Where each job came from, given the source that was asked.
    pub fn sources(&self, asked: &Source) -> Vec<Source> {
        let Source::Waitlist(list) = asked else { return vec![asked.clone(); self.jobs.len()] };
        let lane = |key| Source::Lane(Lane { list: list.clone(), key });
        self.turns.iter().flat_map(|(key, count)| std::iter::repeat_n(lane(*key), *count)).collect()
    }

    pub fn due_at(&self) -> Vec<Option<Timestamp>> {
        self.due_at.iter().copied().map(Timestamp::from_number).collect()
    }
}

impl From<LeftReply> for Left {
    fn from(reply: LeftReply) -> Self {
        match reply {
            LeftReply::Nothing => Self::Nothing,
            LeftReply::More => Self::More,
            LeftReply::Limited(millis) => Self::Limited((millis > 0).then(|| Duration::from_millis(millis))),
            LeftReply::Crowded => Self::Crowded,
            LeftReply::Refused(cause) => Self::Refused(cause),
        }
    }
}

pub(crate) fn taken(hold: Hold, payload: Bytes) -> Taken {
    Taken { hold, payload: Job::parse(&payload).map_err(|cause| (cause, payload)) }
}
