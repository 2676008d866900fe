//! A Redis in memory: scripts, expiry, a memory limit, and telling clients of changes.

mod data;
mod keyspace;
mod lua;

use std::cell::{Ref, RefMut};
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use posse_store::Reply;

use self::data::Data;
pub use self::keyspace::{Keyspace, Value};
pub use self::lua::{Scripts, to_lua};

/// What was done to a Redis, for `replay`.
pub enum Step {
    Script {
        now: u64,
        source: Bytes,
        words: Vec<Bytes>,
        reply: Result<Reply, String>,
    },
    Expire(Bytes),
    /// It was put in this state.
    Load(Keyspace),
    /// It was found in this state.
    Check(Keyspace),
}

pub struct Server<'a> {
    scripts: &'a mut Scripts,
    /// The connections to tell of each key's next change.
    tracking: BTreeMap<Bytes, BTreeSet<u64>>,
    sources: BTreeMap<Bytes, Bytes>,
    pub trace: Option<Vec<Step>>,
}

impl<'a> Server<'a> {
    pub fn new(scripts: &'a mut Scripts, is_traced: bool) -> Self {
        scripts.data.take();
        Self { scripts, tracking: BTreeMap::new(), sources: BTreeMap::new(), trace: is_traced.then(Vec::new) }
    }

    pub fn keyspace(&self) -> Ref<'_, Keyspace> {
        Ref::map(self.scripts.data.borrow(), |data| &data.keyspace)
    }

    pub fn data(&self) -> RefMut<'_, Data> {
        self.scripts.data.borrow_mut()
    }

    /// Runs a script, or a command that only reads. `tracker` is the connection, if it has asked to hear of changes.
    pub fn run(&mut self, now: u64, command: &str, words: &[Bytes], tracker: Option<u64>) -> Result<Reply, String> {
        self.expire(now);
        self.data().is_tracking = tracker.is_some();
        if !command.starts_with("EVAL") {
            return self.data().run(command.as_bytes(), words);
        }
        let digest = if command == "EVAL" {
            Bytes::from(sha1_smol::Sha1::from(&words[0]).hexdigest())
        } else {
            words[0].clone()
        };
        if command == "EVAL" {
            self.sources.insert(digest.clone(), words[0].clone());
            if !self.scripts.knows(&digest) {
                self.scripts.load(digest.clone(), &words[0]).unwrap();
            }
        }
        let source = self.sources.get(&digest).cloned().ok_or("NOSCRIPT No matching script.")?;
        let (keys, arguments) = words[2..].split_at(str::from_utf8(&words[1]).unwrap().parse().unwrap());
        self.data().has_written = false;
        self.data().is_unreplayable = false;
        let reply = self.scripts.run(&digest, keys, arguments).unwrap();
        if let Some(tracker) = tracker {
            keys.iter().for_each(|key| _ = self.tracking.entry(key.clone()).or_default().insert(tracker));
        }
        let has_run = !self.data().is_full || self.data().has_written;
        if let Some(trace) = self.trace.as_mut().filter(|_| has_run) {
            let data = self.scripts.data.borrow();
            trace.push(match data.is_unreplayable {
                true => Step::Load(data.keyspace.clone()),
                false => Step::Script { now, source, words: words[1..].to_vec(), reply: reply.clone() },
            });
            if trace.len() % 20 == 0 {
                trace.push(Step::Check(data.keyspace.clone()));
            }
        }
        reply
    }

    /// The keys that have changed since the last call, each with the connections to tell. `author` is not told.
    pub fn take_changes(&mut self, author: u64) -> Vec<(Bytes, BTreeSet<u64>)> {
        let changed = std::mem::take(&mut self.data().changed);
        let with_trackers = |key: Bytes| {
            let mut trackers = self.tracking.remove(&key).unwrap_or_default();
            // The author's script read the key again after it wrote.
            if trackers.remove(&author) {
                self.tracking.insert(key.clone(), [author].into());
            }
            (key, trackers)
        };
        changed.into_iter().map(with_trackers).collect()
    }

    /// Starts again, with this data and no scripts or clients.
    pub fn restart(&mut self, keyspace: Keyspace) {
        self.trace.iter_mut().for_each(|trace| trace.push(Step::Load(keyspace.clone())));
        self.tracking.clear();
        self.sources.clear();
        let mut data = self.data();
        let keys: Vec<_> = data.keyspace.values.keys().chain(keyspace.values.keys()).cloned().collect();
        data.changed.extend(keys);
        data.tracked.clear();
        data.keyspace = keyspace;
    }

    fn expire(&mut self, now: u64) {
        let Data { keyspace, tracked, .. } = &mut *self.scripts.data.borrow_mut();
        keyspace.now = now;
        for (key, _) in keyspace.expiries.extract_if(.., |_, at| *at < now / 1000) {
            keyspace.values.remove(&key);
            tracked.remove(&key);
            self.trace.iter_mut().for_each(|trace| trace.push(Step::Expire(key.clone())));
        }
    }
}
