//! The keys, and what Redis keeps about them: its memory, its refusals, and what has changed.

use std::collections::BTreeSet;

use bytes::Bytes;
use posse_store::Reply;

use super::keyspace::{self, Keyspace};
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
    pub(super) is_unreplayable: bool,
    /// Whether the running script has written, after which a full Redis refuses it nothing.
    pub(super) has_written: bool,
    pub(super) changed: BTreeSet<Bytes>,
    /// The keys that Redis 7.2 and later would be tracking: all that were read for a pool, and not written since.
    pub tracked: BTreeSet<Bytes>,
    pub(super) is_tracking: bool,
}

impl Data {
    pub(super) fn run(&mut self, command: &[u8], words: &[Bytes]) -> Result<Reply, String> {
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
