//! A Redis in memory: scripts, expiry, a memory limit, and telling clients of changes.

mod keyspace;
mod lua;

use std::cell::{Ref, RefMut};
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use posse_store::Reply;

pub use self::keyspace::{Keyspace, Value};
pub use self::lua::Scripts;
use crate::work::BROKEN_QUEUE;

#[derive(Default)]
pub struct Data {
    pub keyspace: Keyspace,
    pub is_full: bool,
    /// The sets to which no job may be added for now, as if an ACL forbade it.
    pub forbidden: Vec<&'static str>,
    /// Whether the running script has met a refusal that a real Redis would have to be set up for.
    has_refused: bool,
    /// Whether the running script has written, after which a full Redis refuses it nothing.
    has_written: bool,
    changed: BTreeSet<Bytes>,
}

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

impl Data {
    fn run(&mut self, command: &[u8], words: &[Bytes]) -> Result<Reply, String> {
        let adds =
            matches!(command, b"SET" | b"INCRBY" | b"HSET" | b"HSETNX" | b"LPUSH" | b"RPUSH" | b"SADD" | b"ZADD");
        let removes =
            matches!(command, [b'Z', b'R', b'E', b'M', ..] | b"DEL" | b"HDEL" | b"SREM" | b"LREM" | b"LTRIM" | b"RPOP");
        if adds && self.is_full && !self.has_written {
            return Err("OOM command not allowed when used memory > 'maxmemory'.".into());
        }
        if let Some(refusal) = words.first().filter(|_| adds).and_then(|key| self.refusal(key)) {
            self.has_refused = true;
            return Err(refusal.into());
        }
        let reply = self.keyspace.run(command, words)?;
        self.has_written |= adds || removes;
        let is_in_vain = (removes || command == b"HSETNX") && matches!(reply, Reply::Nil | Reply::Number(0.0));
        if (adds || removes) && !is_in_vain {
            self.changed.extend(words[..if command == b"DEL" { words.len() } else { 1 }].iter().cloned());
        }
        Ok(reply)
    }

    fn refusal(&self, key: &[u8]) -> Option<&'static str> {
        if key.strip_prefix(b"queue:") == Some(BROKEN_QUEUE.as_bytes()) {
            return Some(keyspace::WRONG_TYPE);
        }
        self.forbidden.iter().any(|set| set.as_bytes() == key).then_some("NOPERM No permissions to access a key")
    }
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

    /// Runs `EVAL` or `EVALSHA`. `tracker` is the connection, if it has asked to hear of changes.
    pub fn run(&mut self, now: u64, command: &str, words: &[Bytes], tracker: Option<u64>) -> Result<Reply, String> {
        self.expire(now);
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
        self.data().has_refused = false;
        let reply = self.scripts.run(&digest, keys, arguments).unwrap();
        if let Some(tracker) = tracker {
            keys.iter().for_each(|key| _ = self.tracking.entry(key.clone()).or_default().insert(tracker));
        }
        let has_run = !self.data().is_full || self.data().has_written;
        if let Some(trace) = self.trace.as_mut().filter(|_| has_run) {
            let data = self.scripts.data.borrow();
            trace.push(match data.has_refused {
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
        data.keyspace = keyspace;
    }

    fn expire(&mut self, now: u64) {
        let keyspace = &mut self.scripts.data.borrow_mut().keyspace;
        keyspace.now = now;
        for (key, _) in keyspace.expiries.extract_if(.., |_, at| *at < now / 1000) {
            keyspace.values.remove(&key);
            self.trace.iter_mut().for_each(|trace| trace.push(Step::Expire(key.clone())));
        }
    }
}
