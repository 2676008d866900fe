//! The commands that the scripts use, over keys in memory. `replay` holds them to what a real Redis does.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use posse_store::Reply;

use crate::work::Jid;

pub const WRONG_TYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";

type Outcome = Result<Reply, String>;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Text(Bytes),
    List(VecDeque<Bytes>),
    Hash(BTreeMap<Bytes, Bytes>),
    Set(BTreeSet<Bytes>),
    Sorted(Vec<(f64, Bytes)>),
}

#[derive(Clone, Default)]
pub struct Keyspace {
    pub values: BTreeMap<Bytes, Value>,
    /// In milliseconds.
    pub expiries: BTreeMap<Bytes, u64>,
    /// In microseconds.
    pub now: u64,
}

/// One line for each key. A payload is shown as its jid.
impl fmt::Display for Keyspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |text: &Bytes| match Jid::of(text) {
            Some(jid) => format!("{jid:?}"),
            None => format!("{:.100}", String::from_utf8_lossy(text)),
        };
        for (key, value) in &self.values {
            let parts: Vec<_> = match value {
                Value::Text(text) => vec![show(text)],
                Value::List(items) => items.iter().map(show).collect(),
                Value::Set(members) => members.iter().map(show).collect(),
                Value::Hash(hash) => hash.iter().map(|(field, text)| show(field) + " = " + &show(text)).collect(),
                Value::Sorted(members) => {
                    members.iter().map(|(score, text)| format!("{score} {}", show(text))).collect()
                }
            };
            writeln!(f, "{}: {}", String::from_utf8_lossy(key), parts.join(", "))?;
        }
        Ok(())
    }
}

/// The value of a key if it is of this kind. An empty one is made if need be, and removed after the command.
macro_rules! value {
    ($keyspace:ident, $key:ident, $kind:ident) => {
        match $keyspace.values.entry($key.clone()).or_insert_with(|| Value::$kind(Default::default())) {
            Value::$kind(value) => value,
            _ => return Err(WRONG_TYPE.into()),
        }
    };
}

impl Keyspace {
    pub fn run(&mut self, command: &[u8], words: &[Bytes]) -> Outcome {
        let Some((key, rest)) = words.split_first() else {
            assert_eq!(command, b"TIME");
            return Ok(Reply::List(vec![text(self.now / 1_000_000), text(self.now % 1_000_000)]));
        };
        let outcome = match command {
            b"SORT" => self.copy_last(key, rest),
            b"MEMORY" => Ok(self.usage(&rest[0])),
            b"LMOVE" => self.move_item(key, rest),
            b"RENAMENX" => Ok(self.rename(key, &rest[0])),
            b"KEYS" => Ok(list(self.values.keys())),
            b"SMEMBERS" => Ok(list(value!(self, key, Set).iter())),
            b"SRANDMEMBER" => Ok(list(value!(self, key, Set).iter().take(integer(&rest[0])? as usize))),
            [b'H', ..] => self.on_hash(command, key, rest),
            [b'L' | b'R', ..] => self.on_list(command, key, rest),
            [b'Z', ..] => self.on_sorted(command, key, rest),
            b"SADD" => Ok(count(value!(self, key, Set).insert(rest[0].clone()))),
            b"SREM" => Ok(count(value!(self, key, Set).remove(&rest[0]))),
            b"EXISTS" => Ok(count(words.iter().filter(|key| self.values.contains_key(*key)).count())),
            b"DEL" | b"UNLINK" => Ok(count(words.iter().filter(|key| self.remove(key)).count())),
            _ => self.on_any(command, key, rest),
        };
        if self.values.get(key).is_some_and(Value::is_empty) {
            self.remove(key);
        }
        outcome
    }

    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.expiries.remove(key);
        self.values.remove(key).is_some()
    }

    /// The only `SORT` is `BY nosort DESC LIMIT 0 1 STORE`.
    fn copy_last(&mut self, key: &Bytes, rest: &[Bytes]) -> Outcome {
        assert_eq!(rest[..7].join(&b' '), b"BY nosort DESC LIMIT 0 1 STORE");
        let last = value!(self, key, List).back().cloned();
        self.remove(&rest[7]);
        self.values.extend(last.clone().map(|last| (rest[7].clone(), Value::List([last].into()))));
        Ok(count(last.is_some()))
    }

    fn move_item(&mut self, key: &Bytes, rest: &[Bytes]) -> Outcome {
        let (to, items) = (&rest[0], value!(self, key, List));
        let Some(item) = (if rest[1] == "LEFT" { items.pop_front() } else { items.pop_back() }) else {
            return Ok(Reply::Nil);
        };
        self.on_list(if rest[2] == "LEFT" { b"LPUSH" } else { b"RPUSH" }, to, std::slice::from_ref(&item))?;
        Ok(Reply::Bytes(item))
    }

    /// No key that expires is renamed.
    fn rename(&mut self, key: &Bytes, to: &Bytes) -> Reply {
        let is_free = !self.values.contains_key(to);
        if is_free {
            let value = self.values.remove(key).unwrap();
            self.values.insert(to.clone(), value);
        }
        count(is_free)
    }

    /// It is asked only of a list with one item. `virtual_clock.lua` gives a real Redis the same answer.
    fn usage(&self, key: &Bytes) -> Reply {
        match self.values.get(key) {
            Some(Value::List(items)) => count(items[0].len()),
            _ => Reply::Nil,
        }
    }

    fn on_any(&mut self, command: &[u8], key: &Bytes, rest: &[Bytes]) -> Outcome {
        let (now, exists) = (self.now / 1000, self.values.contains_key(key));
        Ok(match command {
            b"SET" => {
                self.values.insert(key.clone(), Value::Text(rest[0].clone()));
                self.expiries.insert(key.clone(), now + integer(&rest[2])? as u64);
                text("OK")
            }
            b"GET" | b"GETEX" if !exists => Reply::Nil,
            b"GET" | b"GETEX" => Reply::Bytes(value!(self, key, Text).clone()),
            b"INCRBY" => {
                let stored = value!(self, key, Text);
                let sum = if exists { integer(stored)? } else { 0 } + integer(&rest[0])?;
                *stored = sum.to_string().into();
                Reply::Number(sum as f64)
            }
            b"EXPIRE" | b"PEXPIRE" => {
                let lasts = integer(&rest[0])? as u64 * if command == b"EXPIRE" { 1000 } else { 1 };
                self.expiries.extend(exists.then(|| (key.clone(), now + lasts)));
                count(exists)
            }
            b"PTTL" if !exists => Reply::Number(-2.0),
            b"PTTL" => Reply::Number(self.expiries.get(key).map_or(-1.0, |at| (at - now) as f64)),
            _ => unknown(command),
        })
    }

    fn on_hash(&mut self, command: &[u8], key: &Bytes, rest: &[Bytes]) -> Outcome {
        let hash = value!(self, key, Hash);
        Ok(match command {
            b"HGET" => optional(hash.get(&rest[0])),
            b"HMGET" => Reply::List(rest.iter().map(|field| optional(hash.get(field))).collect()),
            b"HEXISTS" => count(hash.contains_key(&rest[0])),
            b"HLEN" => count(hash.len()),
            b"HKEYS" => list(hash.keys()),
            b"HGETALL" => list(hash.iter().flat_map(<[_; 2]>::from)),
            b"HSETNX" if hash.contains_key(&rest[0]) => count(false),
            b"HSET" | b"HSETNX" => {
                count(rest.chunks(2).filter(|pair| hash.insert(pair[0].clone(), pair[1].clone()).is_none()).count())
            }
            b"HDEL" => count(rest.iter().filter(|field| hash.remove(*field).is_some()).count()),
            _ => unknown(command),
        })
    }

    fn on_list(&mut self, command: &[u8], key: &Bytes, rest: &[Bytes]) -> Outcome {
        let items = value!(self, key, List);
        Ok(match command {
            b"LPUSH" | b"RPUSH" => {
                let push = if command == b"LPUSH" { VecDeque::push_front } else { VecDeque::push_back };
                rest.iter().for_each(|item| push(items, item.clone()));
                count(items.len())
            }
            b"RPOP" => optional(items.pop_back().as_ref()),
            b"LINDEX" => optional(items.range(ranks(items.len(), &[rest[0].clone(), rest[0].clone()])?).next()),
            b"LLEN" => count(items.len()),
            b"LRANGE" => list(items.range(ranks(items.len(), rest)?)),
            b"LTRIM" => {
                *items = items.range(ranks(items.len(), rest)?).cloned().collect();
                text("OK")
            }
            // It is only ever asked for the last match.
            b"LPOS" => items.iter().rposition(|item| *item == rest[0]).map_or(Reply::Nil, count),
            b"LREM" => {
                let mut matches = (0..items.len()).filter(|at| items[*at] == rest[1]);
                let removed = match integer(&rest[0])? {
                    1 => Vec::from_iter(matches.next()),
                    -1 => Vec::from_iter(matches.next_back()),
                    _ => matches.rev().collect(),
                };
                count(removed.into_iter().filter_map(|at| items.remove(at)).count())
            }
            _ => unknown(command),
        })
    }

    fn on_sorted(&mut self, command: &[u8], key: &Bytes, rest: &[Bytes]) -> Outcome {
        let members = value!(self, key, Sorted);
        let find = |members: &[(f64, Bytes)], wanted: &Bytes| members.iter().position(|(_, member)| member == wanted);
        let has_option = |option: &[u8]| rest.iter().skip(2).any(|word| word == option);
        let parts = |(score, member): &(f64, Bytes)| {
            [Reply::Bytes(member.clone())].into_iter().chain(has_option(b"WITHSCORES").then(|| text(score)))
        };
        let scores = |members: &[(f64, Bytes)]| -> Result<_, String> {
            let least = float(&rest[0])?;
            let most = match rest[1].strip_prefix(b"(") {
                Some(excluded) => float(excluded)?.next_down(),
                None => float(&rest[1])?,
            };
            let first = members.partition_point(|(score, _)| *score < least);
            Ok(first..members.partition_point(|(score, _)| *score <= most).max(first))
        };
        Ok(match command {
            b"ZADD" => {
                let (must_exist, mut added) = (rest.len() % 2 == 1, 0);
                for pair in rest[rest.len() % 2..].chunks(2) {
                    let (entry, old) = ((float(&pair[0])?, pair[1].clone()), find(members, &pair[1]));
                    if old.map(|at| members.remove(at)).is_some() || !must_exist {
                        members.insert(members.partition_point(|other| *other < entry), entry);
                    }
                    added += usize::from(old.is_none() && !must_exist);
                }
                count(added)
            }
            b"ZREM" => {
                count(rest.iter().filter_map(|member| find(members, member).map(|at| members.remove(at))).count())
            }
            b"ZSCORE" => find(members, &rest[0]).map_or(Reply::Nil, |at| text(members[at].0)),
            b"ZRANK" => find(members, &rest[0]).map_or(Reply::Nil, count),
            b"ZCOUNT" => count(scores(members)?.len()),
            b"ZCARD" => count(members.len()),
            b"ZRANGE" if has_option(b"REV") => {
                let reversed = Vec::from_iter(members.iter().rev().map(|(_, member)| member));
                list(reversed[ranks(members.len(), rest)?].iter().copied())
            }
            b"ZRANGE" => Reply::List(members[ranks(members.len(), rest)?].iter().flat_map(parts).collect()),
            b"ZRANGEBYSCORE" => {
                let [skipped, most] =
                    if has_option(b"LIMIT") { [integer(&rest[3])?, integer(&rest[4])?] } else { [0, i64::MAX] };
                let found = members[scores(members)?].iter().skip(skipped as usize).take(most as usize);
                Reply::List(found.flat_map(parts).collect())
            }
            b"ZREMRANGEBYSCORE" => count(members.drain(scores(members)?).count()),
            b"ZREMRANGEBYRANK" => count(members.drain(ranks(members.len(), rest)?).count()),
            _ => unknown(command),
        })
    }
}

impl Value {
    fn is_empty(&self) -> bool {
        match self {
            Self::Text(_) => false,
            Self::List(items) => items.is_empty(),
            Self::Hash(hash) => hash.is_empty(),
            Self::Set(set) => set.is_empty(),
            Self::Sorted(members) => members.is_empty(),
        }
    }
}

/// From a first and a last index, either of which may count from the end.
fn ranks(length: usize, words: &[Bytes]) -> Result<Range<usize>, String> {
    let resolve = |word| integer(word).map(|index| if index < 0 { index + length as i64 } else { index });
    let (first, end) = (resolve(&words[0])?.max(0), (resolve(&words[1])? + 1).min(length as i64));
    Ok(if first < end { first as usize..end as usize } else { 0..0 })
}

/// Redis takes no other spelling of a number than its own: not `-0`, and not `1.0`.
fn integer(word: &[u8]) -> Result<i64, String> {
    let number = str::from_utf8(word).ok().and_then(|text| text.parse().ok()).filter(|_| word != b"-0");
    number.ok_or_else(|| "ERR value is not an integer or out of range".into())
}

fn float(word: &[u8]) -> Result<f64, String> {
    str::from_utf8(word).ok().and_then(|text| text.parse().ok()).ok_or_else(|| "ERR value is not a valid float".into())
}

fn count(number: impl Into<usize>) -> Reply {
    Reply::Number(number.into() as f64)
}

fn text(value: impl ToString) -> Reply {
    Reply::Bytes(value.to_string().into())
}

fn optional(value: Option<&Bytes>) -> Reply {
    value.cloned().map_or(Reply::Nil, Reply::Bytes)
}

fn list<'a>(values: impl Iterator<Item = &'a Bytes>) -> Reply {
    Reply::List(values.cloned().map(Reply::Bytes).collect())
}

fn unknown(command: &[u8]) -> ! {
    panic!("the simulated Redis lacks {}", String::from_utf8_lossy(command))
}
