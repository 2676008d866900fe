//! An exchange as `exchange.lua` reads it, and its reply.

use std::collections::BTreeMap;

use posse_job::key::KeyId;
use posse_job::{Job, Timestamp};
use posse_protocol::exchange::{Charge, Exchange, Exchanged, Fetched, Hold, Take, Unlock, Verdict, WriteBack};
use posse_protocol::{Counter, Identity, JobId, Lane, Place, Set, Source, Waitlist};
use serde::Serialize;
use serde_json::{Value, json};

use crate::moves::Moves;
use crate::reply::Reply;
use crate::script::{Call, Script, script};
use crate::takes::{TakeKeys, limit_keys, read_jobs, read_left};
use crate::transfer::{LockKey, To, read_moved};
use crate::{batches, keys};

static EXCHANGE: Script = script!(
    "exchange",
    "controls",
    "waitlists",
    "limits",
    "lanes",
    "batches",
    "bury",
    "transfer",
    "hold",
    "take",
    "take_lanes",
    "cancellations"
);
static PLAIN: Script = script!("plain_exchange", "bury", "hold");

/// A job's entry among the slots or the starts that have this key.
#[derive(Serialize)]
pub(crate) struct Slot {
    pub key: String,
    pub field: String,
}

/// What has happened in one waitlist's lanes. There may be a lane for every job, so it is given in columns.
#[derive(Default, Serialize)]
struct Usage {
    name: String,
    charged: Vec<KeyId>,
    micros: Vec<u64>,
    weights: Vec<f64>,
    /// Once for each job that is done.
    left: Vec<KeyId>,
}

pub(crate) fn encode(identity: &Identity, exchange: &Exchange) -> Call {
    let Exchange { write_backs, done, puts, unlocks, .. } = exchange;
    let mut call = if exchange.is_plain() { PLAIN.call() } else { with_the_unusual(identity, exchange) };

    call.key(keys::CONTROLS);
    let mut fetches = Vec::<Vec<_>>::new();
    for takes in exchange.fetches.iter().map(Vec::as_slice).chain(due_takes(exchange).chunks(1)) {
        fetches.push(takes.iter().map(|take| TakeKeys::new(&mut call, identity, take)).collect());
    }
    fetches.extend(exchange.sorts.iter().map(|take| vec![TakeKeys::new(&mut call, identity, take).for_sorting()]));

    call.with("changes", !(write_backs.is_empty() && done.is_empty() && puts.is_empty() && unlocks.is_empty()))
        .with("done", Vec::from_iter(done.iter().map(keys::field)))
        .with("controls", &exchange.controls)
        .with("fetches", fetches)
        .with("first_id", exchange.first_id)
        .with("budget", exchange.budget)
}

/// A call of the whole script, with all that a plain exchange lacks.
fn with_the_unusual(identity: &Identity, exchange: &Exchange) -> Call {
    let mut call = EXCHANGE.call();
    let write_backs: Vec<_> = exchange.write_backs.iter().map(|back| write_back(&mut call, identity, back)).collect();
    let mut moves = Moves::default();
    exchange.puts.iter().for_each(|(hold, put)| moves.add_held(&mut call, hold, put));
    let unlocks: Vec<_> = exchange.unlocks.iter().map(|one| unlock(&mut call, one)).collect();
    let key_paths = exchange.key_paths.iter().map(|(list, path)| (keys::of(&Source::Waitlist(list.clone())), path));
    if let Some(jids) = &exchange.cancellable {
        call = call.with("cancellable", jids);
    }
    call.with("write_backs", write_backs)
        .with("new_slots", slots(&exchange.new_slots, keys::slots))
        .with("tallies", batches::grouped(&exchange.tallies))
        .with("answers", &exchange.answers)
        .with("wants_notices", exchange.wants_notices)
        .with("usage", usage(exchange))
        .with("verdicts", Vec::from_iter(exchange.verdicts.iter().map(verdict)))
        .with("key_paths", BTreeMap::from_iter(key_paths))
        .with("moves", moves)
        .with("freed", slots(&exchange.freed, keys::slots))
        .with("unlocks", unlocks)
        .with("renewals", Vec::from_iter(exchange.renewals.iter().map(LockKey::of)))
        .with("refunds", slots(&exchange.refunds, keys::starts))
        .with("sorted", Vec::from_iter(exchange.sorted.iter().map(|queue| keys::queue(queue))))
}

fn due_takes(exchange: &Exchange) -> Vec<Take> {
    let take = |set| Take::new(Source::Due(set), exchange.due);
    [Set::Retry, Set::Schedule].into_iter().filter(|_| exchange.due > 0).map(take).collect()
}

fn slots(entries: &[(Hold, Counter)], key_of: fn(&Counter) -> String) -> Vec<Slot> {
    entries.iter().map(|(hold, counter)| Slot { key: key_of(counter), field: keys::field(hold) }).collect()
}

fn usage(exchange: &Exchange) -> Vec<Usage> {
    let mut by_list = BTreeMap::<&Waitlist, Usage>::new();
    for Charge { lane, time, weight } in &exchange.charges {
        let usage = by_list.entry(&lane.list).or_default();
        usage.charged.push(lane.key);
        usage.micros.push(time.as_micros() as u64);
        usage.weights.push(weight.get());
    }
    for lane in exchange.done.iter().filter_map(|hold| hold.source.lane()) {
        by_list.entry(&lane.list).or_default().left.push(lane.key);
    }
    by_list.into_iter().map(|(list, usage)| Usage { name: keys::waitlist_name(list), ..usage }).collect()
}

fn verdict((lane, verdict): &(Lane, Verdict)) -> Value {
    let mut found =
        json!({ "name": keys::waitlist_name(&lane.list), "lane": lane.key, "is_refused": *verdict != Verdict::Next });
    if let Verdict::Wait(Some(wait)) = verdict {
        found["wait"] = (wait.as_millis() as u64 + 1).into();
    }
    found
}

fn write_back(call: &mut Call, identity: &Identity, back: &WriteBack) -> Value {
    let WriteBack { hold, payload, limits, has_jid, lock } = back;
    let mut back = json!({ "field": keys::field(hold), "payload": call.payload(payload.clone()), "lists": [] });
    match (&hold.source, hold.source.waitlist()) {
        (Source::Due(set), _) => back["set"] = set.key().into(),
        _ if !has_jid => {}
        (source, None) => back["lists"] = json!([keys::of(source)]),
        (source, Some(list)) => back["lists"] = json!([keys::of(source), keys::queue(&list.queue)]),
    }
    back["limits"] = limit_keys(identity, &hold.source, limits).into();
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
    let takes = takes.chain(due.iter().map(|take| (0, take))).map(|(capsule, take)| (capsule, take, false));
    let takes = takes.chain(exchange.sorts.iter().map(|take| (0, take, true)));
    let read_take = |((capsule, take, is_for_sorting), mut result): ((usize, &Take, bool), Reply)| Fetched {
        capsule,
        source: take.source.clone(),
        taken: read_jobs(&take.source, &mut result, &mut ids),
        due_at: result.field("runs").items().map(|score| score.float().and_then(Timestamp::from_number)).collect(),
        left: read_left(&mut result),
        is_for_sorting,
        is_reserved: result.field("is_reserved").flag(),
    };
    let results = reply.field("moved").items().zip(&exchange.puts);
    Exchanged {
        is_recorded: reply.field("is_recorded").flag(),
        moved: results.map(|(result, (_, put))| read_moved(result, put.job.as_ref())).collect(),
        fetched: takes.zip(reply.field("fetched").items()).map(read_take).collect(),
        callback_queues: reply.field("callback_queues").items().map(|name| name.text().as_str().into()).collect(),
        cancelled: reply.field("cancelled").items().map(Reply::text).collect(),
        notices: reply.field("notices").items().filter_map(|payload| Job::parse(&payload.bytes()?).ok()).collect(),
        oversized: reply.field("oversized").count(),
        are_controls_stale: reply.field("is_stale").flag(),
    }
}
