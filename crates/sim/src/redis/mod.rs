//! A Redis in memory: scripts, expiry, a memory limit, and telling clients of changes.

mod keyspace;
mod lua;

use std::cell::{Ref, RefMut};
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use posse_store::Reply;

pub use self::keyspace::{Keyspace, Value};
pub use self::lua::{Scripts, to_lua};
use crate::work::BROKEN_QUEUE;

#[derive(Default)]
pub struct Data {
    pub keyspace: Keyspace,
    pub is_full: bool,
    /// How much of its memory it says that it has used, while it is not full.
    pub percent_used: u8,
    /// Each command that is refused for now, as if an ACL forbade it, and the start of the keys for which it is.
    pub forbidden: Vec<(String, String)>,
    /// Whether the running script has met a refusal or a memory limit, which a real Redis would have to be set up for.
    is_unreplayable: bool,
    /// Whether the running script has written, after which a full Redis refuses it nothing.
    has_written: bool,
    changed: BTreeSet<Bytes>,
    /// The keys that Redis 7.2 and later would be tracking: all that were read for a pool, and not written since.
    pub tracked: BTreeSet<Bytes>,
    is_tracking: bool,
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
        if let Some(refusal) = self.refusal(command, words.first().map_or(&[], |key| key)) {
            self.is_unreplayable = true;
            return Err(refusal.into());
        }
        if command == b"INFO" {
            self.is_unreplayable = true;
            // What a replica has yet to be sent does not count towards the limit.
            let used = 7 + if self.is_full { 100 } else { self.percent_used };
            let figures = format!("used_memory:{used}\r\nmaxmemory:100\r\nmem_not_counted_for_evict:7");
            return Ok(Reply::Bytes(format!("# Memory\r\n{figures}\r\n").into()));
        }
        match command {
            b"SORT" => self.note_change(&words[8]),
            b"LMOVE" | b"RENAMENX" | b"UNLINK" => words[..2].iter().for_each(|key| self.note_change(key)),
            _ => {}
        }
        let adds =
            matches!(command, b"SET" | b"INCRBY" | b"HSET" | b"HSETNX" | b"LPUSH" | b"RPUSH" | b"SADD" | b"ZADD");
        let removes =
            matches!(command, [b'Z', b'R', b'E', b'M', ..] | b"DEL" | b"HDEL" | b"SREM" | b"LREM" | b"LTRIM" | b"RPOP");
        if adds && self.is_full && !self.has_written {
            return Err("OOM command not allowed when used memory > 'maxmemory'.".into());
        }
        let reply = self.keyspace.run(command, words)?;
        self.has_written |= adds || removes;
        let is_in_vain = (removes || command == b"HSETNX") && matches!(reply, Reply::Nil | Reply::Number(0.0));
        if (adds || removes) && !is_in_vain {
            for key in &words[..if command == b"DEL" { words.len() } else { 1 }] {
                self.note_change(key);
            }
        }
        let only_reads = !(adds || removes || matches!(command, b"GETEX" | b"SORT" | b"EXPIRE" | b"PEXPIRE"));
        if self.is_tracking && only_reads {
            self.tracked.extend(words.iter().take(if command == b"EXISTS" { words.len() } else { 1 }).cloned());
        }
        Ok(reply)
    }

    fn note_change(&mut self, key: &Bytes) {
        self.changed.insert(key.clone());
        self.tracked.remove(key);
    }

    fn refusal(&self, command: &[u8], key: &[u8]) -> Option<&'static str> {
        if command.ends_with(b"PUSH") && key.strip_prefix(b"queue:") == Some(BROKEN_QUEUE.as_bytes()) {
            return Some(keyspace::WRONG_TYPE);
        }
        let applies =
            |(name, start): &(String, String)| name.as_bytes() == command && key.starts_with(start.as_bytes());
        self.forbidden.iter().any(applies).then_some("NOPERM No permissions to access a key")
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
