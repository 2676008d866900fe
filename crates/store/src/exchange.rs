//! An exchange as `lua/scripts/exchange.lua` reads it, and its reply.

use std::collections::BTreeMap;

use posse_catalog::QueueName;
use posse_job::key::KeyId;
use posse_protocol::exchange::{Charge, Exchange, Hold, Take, Unlock, Verdict, WriteBack};
use posse_protocol::{Counter, Identity, Lane, Set, Source, Waitlist};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::moves::Moves;
use crate::one_move::LockArguments;
use crate::reply::Payload;
use crate::script::{Call, Script, script};
use crate::takes::{TakeArguments, TakeReply, limit_arguments};
use crate::transfer::MovedReply;
use crate::{batches, keys};

static EXCHANGE: Script = script!("exchange");

/// How many of the jobs that a command has cancelled a pool takes for its log at a time.
const NOTICES: usize = 100;

#[derive(Deserialize)]
pub(crate) struct ExchangeReply {
    pub is_recorded: bool,
    pub is_stale: bool,
    pub moved: Vec<MovedReply>,
    pub fetched: Vec<TakeReply>,
    pub oversized: usize,
    pub callback_queues: Vec<QueueName>,
    pub notices: Vec<Payload>,
}

/// A take that an exchange has asked for.
pub(crate) struct Asked {
    pub capsule: usize,
    pub source: Source,
    pub is_for_sorting: bool,
}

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

/// `may_be_large` says whether a source's next job should be weighed before it is read.
pub(crate) fn encode(identity: &Identity, exchange: &Exchange, may_be_large: impl Fn(&Source) -> bool) -> Call {
    let Exchange { write_backs, done, puts, unlocks, .. } = exchange;
    let changes = !(write_backs.is_empty() && done.is_empty() && puts.is_empty() && unlocks.is_empty());
    let mut call = EXCHANGE.call();

    call.key(keys::CONTROLS);
    let mut encode = |take: &Take| TakeArguments::new(&mut call, identity, take, may_be_large(&take.source));
    let mut fetches = Vec::<Vec<_>>::new();
    for takes in exchange.fetches.iter().map(Vec::as_slice).chain(due_takes(exchange).chunks(1)) {
        fetches.extend((!takes.is_empty()).then(|| takes.iter().map(&mut encode).collect()));
    }
    fetches.extend(exchange.sorts.iter().map(|take| vec![encode(take).for_sorting()]));

    let write_backs = Vec::from_iter(write_backs.iter().map(|back| write_back(&mut call, identity, back)));
    let unlocks = Vec::from_iter(unlocks.iter().map(|one| unlock(&mut call, one)));
    let mut moves = Moves::default();
    for (hold, put) in puts {
        moves.add_held(&mut call, identity, hold, put);
    }
    let key_paths =
        BTreeMap::from_iter(exchange.key_paths.iter().map(|(list, path)| (keys::waitlist_name(list), path)));

    call.with("changes", changes)
        .with("controls", &exchange.controls)
        .with("first_id", exchange.first_id)
        .with("budget", exchange.budget)
        .with_any("fetches", fetches)
        .with_any("write_backs", write_backs)
        .with_any("new_slots", slots(&exchange.new_slots, keys::slots))
        .with_any("tallies", batches::grouped(&exchange.tallies))
        .with_some("answers", Some(&exchange.answers).filter(|answers| !answers.is_empty()))
        .with_any("done", done.iter().map(keys::field))
        .with_any("done_large", done.iter().filter_map(|hold| keys::large_of(identity, hold)))
        .with_any("usage", usage(exchange))
        .with_any("refunds", slots(&exchange.refunds, keys::starts))
        .with_any("refunded_lanes", exchange.refunded_lanes.iter().map(lane_arguments))
        .with_any("verdicts", exchange.verdicts.iter().map(verdict))
        .with_some("moves", (!puts.is_empty()).then_some(moves))
        .with_some("key_paths", (!key_paths.is_empty()).then_some(key_paths))
        .with_any("freed", slots(&exchange.freed, keys::slots))
        .with_any("unlocks", unlocks)
        .with_any("renewals", exchange.renewals.iter().map(LockArguments::of))
        .with_any("sorted", exchange.sorted.iter().map(|queue| keys::queue(queue)))
        .with_some("notices", exchange.wants_notices.then_some(NOTICES))
}

/// The takes of an exchange, in the order of their results.
pub(crate) fn takes_of(exchange: &Exchange) -> impl Iterator<Item = Asked> {
    let asked = |capsule, take: &Take, is_for_sorting| Asked { capsule, source: take.source.clone(), is_for_sorting };
    let of_capsules = exchange.fetches.iter().enumerate();
    (of_capsules.flat_map(move |(capsule, takes)| takes.iter().map(move |take| asked(capsule, take, false))))
        .chain(due_takes(exchange).into_iter().map(move |take| asked(0, &take, false)))
        .chain(exchange.sorts.iter().map(move |take| asked(0, take, true)))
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

fn lane_arguments(lane: &Lane) -> Value {
    json!({ "name": keys::waitlist_name(&lane.list), "lane": lane.key })
}

fn verdict((lane, verdict): &(Lane, Verdict)) -> Value {
    let mut found = lane_arguments(lane);
    found["is_refused"] = (*verdict != Verdict::Next).into();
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
    back["limits"] = limit_arguments(identity, &hold.source, limits).into();
    if let Some(lock) = lock {
        back["lock"] = json!(LockArguments::of(lock));
    }
    if let Some(large) = keys::large_of(identity, hold) {
        back["large"] = large.into();
    }
    back
}

fn unlock(call: &mut Call, Unlock { lock, successor }: &Unlock) -> Value {
    let mut unlock = json!({ "lock": LockArguments::of(lock) });
    if let Some((queue, job)) = successor {
        unlock["successor"] = json!({ "jid": job.jid(), "queue": queue, "payload": call.payload(job.to_bytes()) });
    }
    unlock
}
