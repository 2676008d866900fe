//! A list of transfers as `lua/lib/moves.lua` reads it. Neighbours that are alike go as one batch, in far fewer commands.

use posse_catalog::QueueName;
use posse_job::Job;
use posse_job::key::KeyId;
use posse_protocol::exchange::Hold;
use posse_protocol::{End, Identity, Lane, Place, Put, Source};
use serde::Serialize;

use crate::keys;
use crate::one_move::{From, Move, Origin};
use crate::script::Call;

/// Each queue's part of a batch must fit one `LPUSH`.
const MAX_ENQUEUED: usize = 1000;
/// Once Redis has used this share of its `maxmemory`, a long waitlist gets no new lanes.
const FULL_FROM: f64 = 0.9;

#[derive(Default, Serialize)]
pub(crate) struct Moves(Vec<Step>);

#[derive(Serialize)]
#[serde(tag = "step", rename_all = "snake_case")]
enum Step {
    One(Box<Move>),
    /// Held jobs that go unchanged to the backs of one waitlist's lanes.
    Sort {
        name: String,
        fields: Vec<String>,
        lanes: Vec<KeyId>,
        full_from: f64,
    },
    Enqueue(Enqueued),
}

/// Due jobs that go to the backs of queues, in columns.
#[derive(Default, Serialize)]
struct Enqueued {
    /// With none, they are held by the pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    set: Option<&'static str>,
    origins: Vec<Found>,
    payloads: Vec<usize>,
    /// Each job's position in `names`, from 1.
    queues: Vec<usize>,
    names: Vec<QueueName>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Found {
    Payload(usize),
    Field(String),
}

impl Moves {
    /// Adds a job that the pool holds.
    pub fn add_held(&mut self, call: &mut Call, identity: &Identity, hold: &Hold, put: &Put) {
        let field = keys::field(hold);
        match (&hold.source, plain(put)) {
            (_, Some((Place::Lane(lane, End::Back), None))) if !hold.is_large => self.sort(field, lane),
            (Source::Due(_), Some((Place::Back(queue), Some(job)))) => {
                self.enqueue(None, Found::Field(field), call.payload(job.to_bytes()), queue);
            }
            _ => {
                let from = From::Held { key: None, field, large: keys::large_of(identity, hold) };
                self.0.push(Step::One(Move::new(call, from, put).into()));
            }
        }
    }

    pub fn add(&mut self, call: &mut Call, origin: &Origin, put: &Put) {
        if let (Origin::Member(set, member), Some((Place::Back(queue), Some(job)))) = (origin, plain(put)) {
            let found = Found::Payload(call.payload(member.clone()));
            return self.enqueue(Some(set.key()), found, call.payload(job.to_bytes()), queue);
        }
        let from = From::of(call, origin);
        self.0.push(Step::One(Move::new(call, from, put).into()));
    }

    fn sort(&mut self, field: String, lane: &Lane) {
        let wanted = keys::waitlist_name(&lane.list);
        match self.0.last_mut() {
            Some(Step::Sort { name, fields, lanes, .. }) if *name == wanted => {
                fields.push(field);
                lanes.push(lane.key);
            }
            _ => self.0.push(Step::Sort {
                name: wanted,
                fields: vec![field],
                lanes: vec![lane.key],
                full_from: FULL_FROM,
            }),
        }
    }

    fn enqueue(&mut self, set: Option<&'static str>, origin: Found, payload: usize, queue: &QueueName) {
        let mut batch = match self.0.pop() {
            Some(Step::Enqueue(batch)) if batch.set == set && batch.origins.len() < MAX_ENQUEUED => batch,
            other => {
                self.0.extend(other);
                Enqueued { set, ..Enqueued::default() }
            }
        };
        let position = batch.names.iter().position(|name| name == queue).unwrap_or_else(|| {
            batch.names.push(queue.clone());
            batch.names.len() - 1
        });
        batch.origins.push(origin);
        batch.payloads.push(payload);
        batch.queues.push(position + 1);
        self.0.push(Step::Enqueue(batch));
    }
}

/// Its place and its job, if it has no lock or batch to see to.
fn plain(put: &Put) -> Option<(&Place, Option<&Job>)> {
    (put.locking.is_none() && put.tally.is_none()).then_some((&put.place, put.job.as_ref()))
}
