//! An exchange as `exchange.lua` reads it, and its reply.

use std::time::Duration;

use bytes::Bytes;
use posse_config::Limits;
use posse_job::{Job, suspect::Isolation};
use posse_protocol::exchange::{Exchange, Exchanged, Fetched, Hold, Left, Take, Taken, Unlock, WriteBack};
use posse_protocol::{Identity, JobId, Place, Set, Source};
use serde::Serialize;
use serde_json::{Value, json};

use crate::script::{Call, Script, script};
use crate::transfer::{From, LockKey, Move, To, read_moved};
use crate::{keys, reply::Reply};

pub(crate) static EXCHANGE: Script = script!("exchange", "waitlists", "limits", "transfer", "take");

#[derive(Serialize)]
struct TakeKeys {
    kind: &'static str,
    key: String,
    suffix: String,
    share: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    sorted: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    most: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    limits: Option<Value>,
}

pub(crate) fn encode(mut call: Call, identity: &Identity, exchange: &Exchange) -> Call {
    let Exchange { write_backs, done, puts, unlocks, renewals, refunds, .. } = exchange;
    let changes = !(write_backs.is_empty() && done.is_empty() && puts.is_empty() && unlocks.is_empty());
    let write_backs: Vec<_> = write_backs.iter().map(|back| write_back(&mut call, identity, back)).collect();
    let held = |hold| From::Held { key: None, field: keys::field(hold) };
    let moves: Vec<_> = puts.iter().map(|(hold, put)| Move::new(&mut call, held(hold), put)).collect();
    let unlocks: Vec<_> = unlocks.iter().map(|one| unlock(&mut call, one)).collect();
    let refund = |hold: &Hold| {
        Some(json!({ "starts": keys::starts(&hold.source.waitlist()?.class), "field": keys::field(hold) }))
    };
    let slot =
        |hold: &Hold| Some(json!({ "key": keys::slots(&hold.source.waitlist()?.class), "field": keys::field(hold) }));
    let slots: Vec<_> = done.iter().chain(puts.iter().map(|(hold, _)| hold)).filter_map(slot).collect();

    call.key(keys::CONTROLS);
    let due = due_takes(exchange);
    let fetches = exchange.fetches.iter().map(Vec::as_slice).chain(due.chunks(1));
    let fetches: Vec<Vec<_>> =
        fetches.map(|takes| takes.iter().map(|one| take(&mut call, identity, one)).collect()).collect();

    call.with("changes", changes)
        .with("write_backs", write_backs)
        .with("done", Vec::from_iter(done.iter().map(keys::field)))
        .with("moves", moves)
        .with("slots", slots)
        .with("unlocks", unlocks)
        .with("renewals", Vec::from_iter(renewals.iter().map(LockKey::of)))
        .with("refunds", Vec::from_iter(refunds.iter().filter_map(refund)))
        .with("controls", &exchange.controls)
        .with("fetches", fetches)
        .with("first_id", exchange.first_id)
        .with("budget", exchange.budget)
}

fn due_takes(exchange: &Exchange) -> Vec<Take> {
    let take = |set| Take { source: Source::Due(set), share: exchange.due, limits: Limits::default(), most: None };
    [Set::Retry, Set::Schedule].into_iter().filter(|_| exchange.due > 0).map(take).collect()
}

fn take(call: &mut Call, identity: &Identity, Take { source, share, limits, most }: &Take) -> TakeKeys {
    let (key, suffix, sorted) = (keys::of(source), keys::field_suffix(source), keys::sorted_waitlist(source));
    let kind = match source {
        Source::Queue(_) => "queue",
        Source::Waitlist(_) => "waitlist",
        Source::Due(_) => "set",
    };
    if source.queue().is_some() {
        call.key(key.clone());
    }
    TakeKeys { kind, key, suffix, share: *share, sorted, most: *most, limits: limit_keys(identity, source, *limits) }
}

/// What `limits.lua` reads.
fn limit_keys(identity: &Identity, source: &Source, limits: Limits) -> Option<Value> {
    let list = source.waitlist()?;
    let mut found = json!({ "slots": keys::slots(&list.class) });
    if let Some(concurrency) = limits.concurrency {
        found["concurrency"] = concurrency.into();
    }
    if let Some(rate) = limits.rate {
        found["starts"] = keys::starts(&list.class).into();
        found["rate"] = rate.count.into();
        found["period"] = (rate.period.as_millis() as u64).into();
    }
    if list.isolation == Isolation::Host {
        found["host_slot"] = keys::host_slot(identity).into();
    }
    Some(found)
}

fn write_back(call: &mut Call, identity: &Identity, back: &WriteBack) -> Value {
    let WriteBack { hold, payload, limits, has_jid, lock } = back;
    let mut back = json!({ "field": keys::field(hold), "payload": call.payload(payload.clone()), "lists": [] });
    match &hold.source {
        Source::Due(set) => back["set"] = set.key().into(),
        _ if !has_jid => {}
        Source::Queue(queue) => back["lists"] = json!([keys::queue(queue)]),
        Source::Waitlist(list) => back["lists"] = json!([keys::of(&hold.source), keys::queue(&list.queue)]),
    }
    if let Some(limits) = limit_keys(identity, &hold.source, *limits) {
        back["limits"] = limits;
    }
    if let Some(lock) = lock {
        back["lock"] = json!(LockKey::of(lock));
    }
    back
}

fn unlock(call: &mut Call, Unlock { lock, successor }: &Unlock) -> Value {
    let mut unlock = json!({ "lock": LockKey::of(lock) });
    if let Some((queue, job)) = successor {
        let to = To::of(&Place::Back(queue.clone()));
        unlock["successor"] = json!({ "jid": job.jid(), "to": to, "payload": call.payload(job.to_bytes()) });
    }
    unlock
}

pub(crate) fn decode(exchange: &Exchange, mut reply: Reply) -> Exchanged {
    let due = due_takes(exchange);
    let takes =
        exchange.fetches.iter().enumerate().flat_map(|(capsule, takes)| takes.iter().map(move |take| (capsule, take)));
    let mut ids = (exchange.first_id..).map(JobId);
    let read_take = |((capsule, take), mut result): ((usize, &Take), Reply)| {
        let payloads = result.field("jobs").items().map(|payload| payload.bytes().unwrap_or_default());
        let holds =
            payloads.zip(&mut ids).map(|(payload, id)| taken(Hold { id, source: take.source.clone() }, payload));
        Fetched { capsule, source: take.source.clone(), taken: holds.collect(), left: read_left(result) }
    };
    let results = reply.field("moved").items().zip(&exchange.puts);
    Exchanged {
        is_recorded: reply.field("is_recorded").flag(),
        moved: results.map(|(result, (_, put))| read_moved(result, put.job.as_ref())).collect(),
        fetched: takes
            .chain(due.iter().map(|take| (0, take)))
            .zip(reply.field("fetched").items())
            .map(read_take)
            .collect(),
        taken_at: reply.field("taken_at").count() as u64,
        oversized: reply.field("oversized").count(),
        are_controls_stale: reply.field("is_stale").flag(),
    }
}

pub(crate) fn taken(hold: Hold, payload: Bytes) -> Taken {
    Taken { hold, payload: Job::parse(&payload).map_err(|cause| (cause, payload)) }
}

fn read_left(mut result: Reply) -> Left {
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
