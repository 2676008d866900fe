//! A real redis-server, with a client that shares no code with Posse's.

use std::cell::RefCell;
use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use redis::{Connection, FromRedisValue};

use super::{Value, until};

/// A loopback port below the range that the kernel hands out, so that nothing takes it before its server does.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let ports = std::iter::repeat_with(|| {
        12_000 + (std::process::id() % 40) as u16 * 500 + NEXT.fetch_add(1, Ordering::Relaxed)
    });
    ports.take(500).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

/// It listens on a Unix socket, and on a port if its options give one.
pub struct Redis {
    directory: PathBuf,
    options: Vec<String>,
    server: RefCell<Option<Child>>,
    connection: RefCell<Option<Connection>>,
}

impl Redis {
    pub fn start(directory: &Path, options: &[&str]) -> Self {
        fs::create_dir_all(directory).unwrap();
        // A Sentinel needs a file that it can rewrite.
        if !directory.join("redis.conf").exists() {
            fs::write(directory.join("redis.conf"), "save \"\"\n").unwrap();
        }
        let options = options.iter().map(|option| option.to_string()).collect();
        let redis = Self { directory: directory.to_owned(), options, server: None.into(), connection: None.into() };
        redis.revive();
        redis
    }

    pub fn revive(&self) {
        let mut command = Command::new("redis-server");
        command
            .args(["redis.conf", "--port", "0", "--bind", "127.0.0.1", "--unixsocket", "redis.sock"])
            .args(&self.options);
        self.server.replace(Some(command.current_dir(&self.directory).stdout(Stdio::null()).spawn().unwrap()));
        let wants_login = || {
            let ping = |mut connection| redis::cmd("PING").exec(&mut connection);
            let answer = redis::Client::open(self.url()).unwrap().get_connection().and_then(ping);
            answer.is_err_and(|error| error.code() == Some("NOAUTH"))
        };
        until("Redis to answer", || self.reconnect().map_or_else(wants_login, |info| !info.contains("\nloading:1")));
    }

    /// Makes a new connection, and returns the server's INFO.
    pub fn reconnect(&self) -> Option<String> {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().ok()?;
        let info = redis::cmd("INFO").query(&mut connection).ok();
        self.connection.replace(Some(connection));
        info
    }

    pub fn kill(&self) {
        if let Some(mut server) = self.server.take() {
            server.kill().unwrap();
            server.wait().unwrap();
        }
    }

    pub fn pid(&self) -> u32 {
        self.server.borrow().as_ref().unwrap().id()
    }

    pub fn url(&self) -> String {
        format!("unix://{}/redis.sock", self.directory.display())
    }

    #[track_caller]
    pub fn ask<T: FromRedisValue>(&self, words: &[&str]) -> T {
        redis::cmd(words[0]).arg(&words[1..]).query(self.connection.borrow_mut().as_mut().unwrap()).unwrap()
    }

    #[track_caller]
    pub fn tell(&self, words: &[&str]) {
        self.ask::<()>(words);
    }

    pub fn accepts(&self, words: &[&str]) -> bool {
        redis::cmd(words[0]).arg(&words[1..]).exec(self.connection.borrow_mut().as_mut().unwrap()).is_ok()
    }

    pub fn pipe<T>(&self, items: impl IntoIterator<Item = T>, add: impl Fn(&mut redis::Pipeline, T)) {
        let mut items = items.into_iter().peekable();
        while items.peek().is_some() {
            let mut pipeline = redis::pipe();
            items.by_ref().take(10_000).for_each(|item| add(pipeline.atomic(), item));
            pipeline.exec(self.connection.borrow_mut().as_mut().unwrap()).unwrap();
        }
    }

    /// Pushes each job to the queue that it names.
    pub fn push_all(&self, jobs: impl IntoIterator<Item = Value>) {
        self.pipe(jobs, |pipeline, job| {
            let queue = job["queue"].as_str().unwrap();
            pipeline.lpush(format!("queue:{queue}"), job.to_string()).sadd("queues", queue);
        });
    }

    /// The length of a list or sorted set.
    pub fn size(&self, key: &str) -> usize {
        self.ask(&[if matches!(key, "retry" | "schedule" | "dead" | "posse:3:holds") { "ZCARD" } else { "LLEN" }, key])
    }

    /// The payloads in a sorted set, or in a list with the next to run first.
    pub fn payloads(&self, key: &str) -> Vec<String> {
        match key {
            "retry" | "schedule" | "dead" => self.ask(&["ZRANGE", key, "0", "-1"]),
            _ => self.ask::<Vec<String>>(&["LRANGE", key, "0", "-1"]).into_iter().rev().collect(),
        }
    }

    pub fn jobs(&self, key: &str) -> Vec<Value> {
        self.payloads(key).iter().map(|payload| serde_json::from_str(payload).unwrap()).collect()
    }

    pub fn jids(&self, key: &str) -> Vec<String> {
        self.jobs(key).iter().map(|job| job["jid"].as_str().unwrap().to_owned()).collect()
    }

    #[track_caller]
    pub fn await_size(&self, key: &str, size: usize) {
        until(&format!("{size} jobs in {key}"), || self.size(key) == size);
    }

    /// Makes every retry due now.
    pub fn hurry_retries(&self) {
        self.tell(&["ZUNIONSTORE", "retry", "1", "retry", "WEIGHTS", "0"]);
    }

    pub fn keys(&self, pattern: &str) -> Vec<String> {
        let mut keys: Vec<String> = self.ask(&["KEYS", pattern]);
        keys.sort();
        keys
    }

    /// Posse's keys, other than those that expire by themselves.
    pub fn lasting_keys(&self) -> Vec<String> {
        self.keys("posse:*").into_iter().filter(|key| self.ask::<i64>(&["TTL", key]) == -1).collect()
    }

    /// Posse's keys, other than those of the dashboard's history, which is meant to outlast a daemon.
    pub fn keys_besides_history(&self) -> Vec<String> {
        self.keys("posse:*").into_iter().filter(|key| !key.starts_with("posse:2:history:")).collect()
    }

    /// How many of the processes that Sidekiq's API lists are really there.
    pub fn live_processes(&self) -> usize {
        let identities: Vec<String> = self.ask(&["SMEMBERS", "processes"]);
        identities
            .iter()
            .filter(|identity| super::is_alive(identity.rsplit(':').nth(1).unwrap().parse().unwrap()))
            .count()
    }

    /// How many jobs all pools hold.
    pub fn held(&self) -> usize {
        self.keys("posse:1:held:*").iter().map(|key| self.ask::<usize>(&["HLEN", key])).sum()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}
