//! Following each job from key to key, by comparing what Redis holds before and after each step.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use posse_job::Job;
use posse_protocol::Moment;

use super::{Entry, Ledger, Spot, Standing, Take};
use crate::redis::{Keyspace, Value};
use crate::time::moment_of;
use crate::work::{Jid, Work, is_continuation};

/// A job that is in a key.
struct Found<'a> {
    jid: Jid,
    payload: &'a Bytes,
    score: Option<f64>,
    /// In a pool's hash.
    field: Option<&'a Bytes>,
}

impl Ledger {
    /// These keys have changed, in one step.
    pub fn follow<'a>(&mut self, now: Moment, keyspace: &Keyspace, keys: impl Iterator<Item = &'a Bytes>) {
        self.steps += 1;
        let is_rollback = self.rollbacks.last().is_some_and(|lost| lost.end == now);
        let mut changed = Vec::new();
        for key in keys {
            match &key[..] {
                b"posse:1:revoked" => self.note_revoked(now, keyspace.values.get(key)),
                b"posse:1:controls" => self.rules.read_overrides(now, keyspace.values.get(key)),
                _ if Spot::of(key).is_some() => changed.push((key, jobs_in(keyspace, key))),
                _ => {}
            }
        }
        for (key, found) in changed.iter().filter(|_| !is_rollback) {
            self.check_list(key, &Vec::from_iter(found.iter().map(|found| found.jid)));
        }

        let mut before = BTreeMap::new();
        for (key, found) in changed {
            self.follow_key(now, key, &found, &mut before);
        }
        for (jid, places) in before.into_iter().filter(|_| !is_rollback) {
            self.check_move(now, jid, &places);
            self.check_twins(now, jid, &places);
        }
    }

    /// Adds to `before` where each job that has come or gone was before this step.
    fn follow_key(&mut self, now: Moment, key: &Bytes, found: &[Found<'_>], before: &mut BTreeMap<Jid, Vec<Bytes>>) {
        let mut gone = self.contents.remove(key).unwrap_or_default();
        gone.sort_unstable();
        let mut staying = BTreeSet::new();
        for found in found {
            let mut copies = gone.partition_point(|other| *other < found.jid)..gone.len();
            let copy = copies.by_ref().take_while(|at| gone[*at] == found.jid).find(|at| !staying.contains(at));
            match copy {
                Some(at) => _ = staying.insert(at),
                None => self.arrive(now, key, found, before),
            }
            if let Some(field) = found.field {
                self.note_take(now, key, field, found);
            }
        }
        for (_, jid) in gone.into_iter().enumerate().filter(|(at, _)| !staying.contains(at)) {
            let entry = self.jobs.get_mut(&jid).unwrap();
            entry.left_at = now;
            entry.moved_at = now;
            before.entry(jid).or_insert_with(|| entry.places.clone());
            entry.places.remove(entry.places.iter().position(|place| place == key).unwrap());
        }
        if !found.is_empty() {
            self.contents.insert(key.clone(), found.iter().map(|found| found.jid).collect());
        }
    }

    fn arrive(&mut self, now: Moment, key: &Bytes, found: &Found<'_>, before: &mut BTreeMap<Jid, Vec<Bytes>>) {
        if !self.jobs.contains_key(&found.jid) {
            let entry = self.first_entry(now, Job::parse(found.payload).unwrap());
            self.jobs.insert(found.jid, entry);
        }
        let entry = self.jobs.get_mut(&found.jid).unwrap();
        let places = before.entry(found.jid).or_insert_with(|| entry.places.clone());
        entry.births += u32::from(places.is_empty());
        entry.places.push(key.clone());
        entry.arrivals.push((now, key.clone()));
        entry.note(now, found.payload);
        // The pool was lost before it had settled the first part, so that part runs again beside its continuation.
        if entry.continued_at.is_some() && !is_continuation(&entry.job) {
            entry.pushes += 1;
        }
        if Spot::of(key) != Some(Spot::Dead) {
            entry.due_times.extend(found.score.map(moment_of));
        }
    }

    fn first_entry(&mut self, now: Moment, job: Job) -> Entry {
        if let Some(tick) = job.get("tick") {
            assert!(self.ticks.insert(tick, now).is_none(), "a tick is enqueued twice");
        }
        Entry {
            work: Work::of(&job),
            class: job.class().into_owned(),
            standing: Standing::of(&job, &self.rules.settings),
            arrivals: Vec::new(),
            places: Vec::new(),
            takes: Vec::new(),
            due_times: Vec::new(),
            births: 0,
            pushes: self.pushes.get(&Jid::of_job(&job)).copied().unwrap_or(1),
            moved_at: now,
            left_at: now,
            first_began_at: Moment::NEVER,
            first_ended_at: Moment::NEVER,
            continued_at: None,
            done_at: Moment::NEVER,
            done_by: None,
            failures: Vec::new(),
            was_dropped: false,
            was_rolled_back: false,
            owed_by: Vec::new(),
            strikes: 0,
            runs_cut_short: 0,
            job,
        }
    }

    /// A job may leave a pool and be taken again in one step, so only its field shows the new hold.
    fn note_take(&mut self, now: Moment, key: &Bytes, field: &Bytes, found: &Found<'_>) {
        let colon = field.iter().position(|byte| *byte == b':').unwrap();
        let id = str::from_utf8(&field[..colon]).unwrap().trim_end_matches('+').parse().unwrap();
        let entry = self.jobs.get_mut(&found.jid).unwrap();
        if !entry.takes.iter().rev().any(|take| take.serial.1 == id && take.by == key) {
            entry.takes.push(Take {
                at: now,
                serial: (self.steps, id),
                by: key.clone(),
                source: field.slice(colon + 1..),
            });
            entry.note(now, found.payload);
        }
    }

    fn note_revoked(&mut self, now: Moment, revoked: Option<&Value>) {
        let Some(Value::Sorted(members)) = revoked else { return };
        for (pool, identity) in &self.identities {
            if members.iter().any(|(_, member)| member == identity.as_str()) && !self.revoked.contains_key(pool) {
                self.revoked.insert(*pool, now);
                self.losses += 1;
            }
        }
    }
}

impl Entry {
    fn note(&mut self, now: Moment, payload: &[u8]) {
        self.moved_at = now;
        if self.job.as_str().as_bytes() != payload {
            self.job = Job::parse(payload).unwrap();
        }
    }
}

pub fn payloads_in(keyspace: &Keyspace, key: &Bytes) -> Vec<Bytes> {
    jobs_in(keyspace, key).into_iter().map(|found| found.payload.clone()).collect()
}

/// In a list, the next to be taken comes first.
fn jobs_in<'a>(keyspace: &'a Keyspace, key: &Bytes) -> Vec<Found<'a>> {
    let found = |payload: &'a Bytes| {
        let jid = Jid::of(payload).unwrap_or_else(|| panic!("{key:?} holds {payload:?}, which is no job"));
        Found { jid, payload, score: None, field: None }
    };
    match keyspace.values.get(key) {
        Some(Value::List(items)) => items.iter().rev().map(found).collect(),
        Some(Value::Hash(hash)) => hash
            .iter()
            .map(|(field, value)| Found { field: Some(field), ..found(held_payload(keyspace, key, field, value)) })
            .collect(),
        Some(Value::Sorted(members)) => {
            members.iter().map(|(score, payload)| Found { score: Some(*score), ..found(payload) }).collect()
        }
        _ => Vec::new(),
    }
}

/// A large job has a `+` after the id in its field, and its payload in a key of its own.
fn held_payload<'a>(keyspace: &'a Keyspace, key: &[u8], field: &[u8], value: &'a Bytes) -> &'a Bytes {
    let Some(id) = field.split(|byte| *byte == b':').next().and_then(|id| id.strip_suffix(b"+")) else { return value };
    let own_key = [b"posse:3:large:", &key[b"posse:1:held:".len()..], b":", id].concat();
    match keyspace.values.get(&own_key[..]) {
        Some(Value::List(items)) if items.len() == 1 => &items[0],
        other => panic!("the payload of a large job is {other:?}"),
    }
}
