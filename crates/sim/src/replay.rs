//! Holds the simulated Redis to a real one: both get the same scripts, and must give the same replies and state.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use bytes::Bytes;
use posse_store::Reply;
use redis::{Connection, FromRedisValue};

use crate::redis::{Keyspace, Scripts, Step, Value};
use crate::world::{Options, World};

/// Goes before each script, so that it reads the virtual clock, which is the last argument.
const VIRTUAL_CLOCK: &str = include_str!("virtual_clock.lua");

pub struct RealRedis {
    server: Child,
    connection: Connection,
}

impl RealRedis {
    pub fn start(directory: &Path) -> Self {
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--unixsocket", "redis.sock", "--save", ""]).current_dir(directory);
        let server = command.stdout(Stdio::null()).spawn().unwrap();
        let client = redis::Client::open(format!("unix://{}/redis.sock", directory.display())).unwrap();
        let attempt = |_| client.get_connection().inspect_err(|_| std::thread::sleep(Duration::from_millis(10))).ok();
        Self { server, connection: (0..6000).find_map(attempt).expect("Redis does not answer") }
    }

    /// Panics unless it answers as the simulated Redis did. Says how many times their whole states were compared.
    pub fn replay(&mut self, steps: impl IntoIterator<Item = Step>, label: &str) -> usize {
        let mut compared = 0;
        self.load(&Keyspace::default());
        for step in steps {
            match step {
                Step::Script { now, source, words, reply } => {
                    let mut call = redis::cmd("EVAL");
                    call.arg([VIRTUAL_CLOCK.as_bytes(), &source].concat());
                    call.arg(Vec::from_iter(words.iter().map(|word| &word[..]))).arg(now);
                    let theirs = call.query(&mut self.connection).map(read).ok();
                    assert_eq!(theirs.as_ref().map(unordered), reply.as_ref().ok().map(unordered), "{label}");
                }
                Step::Expire(key) => self.ask("DEL", &[&key]),
                Step::Load(keyspace) => self.load(&keyspace),
                Step::Check(keyspace) => {
                    assert_eq!(self.state(), (keyspace.values, keyspace.expiries), "{label}");
                    compared += 1;
                }
            }
        }
        compared
    }

    fn ask<T: FromRedisValue>(&mut self, command: &str, words: &[&[u8]]) -> T {
        redis::cmd(command).arg(words).query(&mut self.connection).unwrap()
    }

    fn load(&mut self, keyspace: &Keyspace) {
        self.ask::<()>("FLUSHALL", &[]);
        for (key, value) in &keyspace.values {
            match value {
                Value::Text(text) => self.ask("SET", &[key, text]),
                Value::List(items) => items.iter().for_each(|item| self.ask("RPUSH", &[key, item])),
                Value::Hash(hash) => hash.iter().for_each(|(field, value)| self.ask("HSET", &[key, field, value])),
                Value::Set(set) => set.iter().for_each(|member| self.ask("SADD", &[key, member])),
                Value::Sorted(members) => {
                    members
                        .iter()
                        .for_each(|(score, member)| self.ask("ZADD", &[key, score.to_string().as_bytes(), member]));
                }
            }
        }
        keyspace.expiries.iter().for_each(|(key, at)| self.ask("PEXPIREAT", &[key, at.to_string().as_bytes()]));
    }

    fn state(&mut self) -> (BTreeMap<Bytes, Value>, BTreeMap<Bytes, u64>) {
        let (mut values, mut expiries) = (BTreeMap::new(), BTreeMap::new());
        for key in self.ask::<Vec<Bytes>>("KEYS", &[b"*"]) {
            let value = match self.ask::<String>("TYPE", &[&key]).as_str() {
                "string" => Value::Text(self.ask("GET", &[&key])),
                "list" => Value::List(self.ask::<Vec<Bytes>>("LRANGE", &[&key, b"0", b"-1"]).into()),
                "hash" => Value::Hash(self.ask("HGETALL", &[&key])),
                "set" => Value::Set(self.ask("SMEMBERS", &[&key])),
                _ => {
                    let members: Vec<(Bytes, f64)> = self.ask("ZRANGE", &[&key, b"0", b"-1", b"WITHSCORES"]);
                    Value::Sorted(members.into_iter().map(|(member, score)| (score, member)).collect())
                }
            };
            expiries.extend(u64::try_from(self.ask::<i64>("PEXPIRETIME", &[&key])).map(|at| (key.clone(), at)));
            values.insert(key, value);
        }
        (values, expiries)
    }
}

impl Drop for RealRedis {
    fn drop(&mut self) {
        _ = self.server.kill();
        _ = self.server.wait();
    }
}

fn read(value: redis::Value) -> Reply {
    match value {
        redis::Value::Int(number) => Reply::Number(number as f64),
        redis::Value::BulkString(bytes) => Reply::Bytes(bytes.into()),
        redis::Value::Array(items) => Reply::List(items.into_iter().map(read).collect()),
        redis::Value::Okay => Reply::Bytes("OK".into()),
        _ => Reply::Nil,
    }
}

/// Redis gives a hash's fields in an order of its own, and writes a score with more digits than it needs.
fn unordered(reply: &Reply) -> String {
    if let Reply::Bytes(text) = reply
        && text.contains(&b'.')
        && let Some(score) = str::from_utf8(text).ok().and_then(|text| text.parse::<f64>().ok())
    {
        return score.to_string();
    }
    let Reply::List(items) = reply else { return format!("{reply:?}") };
    let mut items: Vec<_> = items.iter().map(unordered).collect();
    items.sort();
    format!("{items:?}")
}

#[test]
fn a_real_redis_does_the_same() {
    let (directory, defaults, mut scripts) =
        (tempfile::tempdir().unwrap(), crate::seeds::defaults(), Scripts::new().unwrap());
    let (mut real, mut compared) = (RealRedis::start(directory.path()), 0);
    for seed in 1..=40 {
        let mut world = World::new(seed, &defaults, &mut scripts, Options { is_traced: true, is_verbose: false });
        world.run();
        compared += real.replay(world.server.trace.take().unwrap().into_iter().take(1500), &format!("seed {seed}"));
    }
    assert!(compared > 200, "only {compared} states were compared");
}
