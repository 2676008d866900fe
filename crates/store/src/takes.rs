//! A take and its limits as the scripts read them, and its result.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use posse_config::Limits;
use posse_job::Job;
use posse_job::key::KeyId;
use posse_job::suspect::Isolation;
use posse_protocol::exchange::{Hold, Holdable, KeyLimits, KeyRules, Left, Limit, Take, Taken};
use posse_protocol::{Identity, JobId, Lane, Source};
use serde::Serialize;
use serde_json::{Value, json};

use crate::keys;
use crate::reply::Reply;
use crate::script::Call;

/// The most bytes that one take brings for sorting. They pass through Lua twice.
const SORTING_BUDGET: usize = 256 << 10;

#[derive(Serialize)]
pub(crate) struct TakeKeys {
    kind: &'static str,
    key: String,
    suffix: String,
    share: usize,
    limits: Vec<Value>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    are_in_use: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    most: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    budget: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    keyed: Option<Arc<[String]>>,
    #[serde(flatten)]
    lanes: Option<LaneKeys>,
}

#[derive(Serialize)]
struct LaneKeys {
    name: String,
    key_limits: Vec<Value>,
    paused: BTreeMap<KeyId, bool>,
    awaits_verdicts: bool,
}

impl TakeKeys {
    pub fn new(call: &mut Call, identity: &Identity, take: &Take) -> Self {
        let Take { source, share, most, limits, keys: rules, sorting } = take;
        let key = keys::of(source);
        if source.queue().is_some() {
            call.key(key.clone());
        }
        let lanes = |rules: &KeyRules| {
            Some(LaneKeys {
                name: keys::waitlist_name(source.waitlist()?),
                key_limits: rules.limits.iter().map(key_limits).collect(),
                paused: rules.paused.iter().map(|key| (*key, true)).collect(),
                awaits_verdicts: rules.awaits_verdicts,
            })
        };
        Self {
            kind: match source {
                Source::Queue(_) => "queue",
                Source::Waitlist(_) | Source::Lane(_) => "lanes",
                Source::Due(_) => "set",
            },
            suffix: format!(":{key}"),
            share: *share,
            limits: limit_keys(identity, source, limits),
            are_in_use: rules.as_ref().is_some_and(|rules| rules.are_in_use),
            most: *most,
            budget: None,
            // Every payload mentions the empty name.
            keyed: sorting.as_ref().map(|keyed| match keyed {
                Holdable::All => [String::new()].into(),
                Holdable::Classes(classes) => classes.clone(),
            }),
            lanes: rules.as_deref().and_then(lanes),
            key,
        }
    }

    pub fn for_sorting(self) -> Self {
        Self { budget: Some(SORTING_BUDGET), ..self }
    }
}

/// What `limits.lua` reads.
pub(crate) fn limit_keys(identity: &Identity, source: &Source, limits: &[Limit]) -> Vec<Value> {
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

fn key_limits(KeyLimits { subject, usual, exceptions }: &KeyLimits) -> Value {
    let exceptions: BTreeMap<_, _> = exceptions.iter().map(|(key, limits)| (key, numbers(*limits))).collect();
    json!({ "subject": keys::subject(subject), "usual": numbers(*usual), "exceptions": exceptions })
}

/// The jobs in a take's result, which have the next of these ids.
pub(crate) fn read_jobs(source: &Source, result: &mut Reply, ids: impl Iterator<Item = JobId>) -> Vec<Taken> {
    let mut lanes = Vec::new();
    if let Source::Waitlist(list) = source {
        for (key, count) in result.field("runs").pairs() {
            let lane = Lane { list: list.clone(), key: key.text().parse().unwrap_or(KeyId::NONE) };
            lanes.extend(std::iter::repeat_n(Source::Lane(lane), count.count()));
        }
    }
    let sources = lanes.into_iter().chain(std::iter::repeat_with(|| source.clone()));
    let payloads = result.field("jobs").items().map(|payload| payload.bytes().unwrap_or_default());
    payloads.zip(sources).zip(ids).map(|((payload, source), id)| taken(Hold { id, source }, payload)).collect()
}

pub(crate) fn taken(hold: Hold, payload: Bytes) -> Taken {
    Taken { hold, payload: Job::parse(&payload).map_err(|cause| (cause, payload)) }
}

pub(crate) fn read_left(result: &mut Reply) -> Left {
    match result.field("left").text().as_str() {
        "more" => Left::More,
        "limited" => {
            let wait = Duration::from_millis(result.field("wait").count() as u64);
            Left::Limited(Some(wait).filter(|wait| !wait.is_zero()))
        }
        "refused" => Left::Refused(result.field("cause").text()),
        _ => Left::Nothing,
    }
}
