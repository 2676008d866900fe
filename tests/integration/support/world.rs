//! A directory and a Redis for one test, and ways to start Posse and Ruby there.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs};

use super::errors::ExpectedErrors;
use super::{Daemon, Finished, POSSE, Redis, Signal, Value, all_processes, signal, source, wait_for};

pub struct World {
    pub redis: Redis,
    pub ruby: PathBuf,
    directory: tempfile::TempDir,
    pub expected: ExpectedErrors,
}

impl World {
    pub fn new() -> Self {
        Self::with_redis(&[])
    }

    pub fn on(ruby: &str) -> Self {
        let mut world = Self::new();
        world.ruby = ruby.into();
        world
    }

    /// `options` are for redis-server.
    pub fn with_redis(options: &[&str]) -> Self {
        let directory = tempfile::Builder::new().prefix("posse-test-").tempdir().unwrap();
        let redis = Redis::start(&directory.path().join("redis"), options);
        Self { redis, ruby: "ruby".into(), directory, expected: Default::default() }
    }

    /// ERROR lines with any of these words may be logged. Any other fails the test, unless it was awaited.
    pub fn expect_errors(&self, words: &[&str]) {
        words.iter().for_each(|words| self.expected.add(words));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    /// A program that runs in this world, and sees nothing of the developer's own app or Redis.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.directory.path())
            .env_clear()
            .env("REDIS_URL", self.redis.url())
            .env("LANG", "C.UTF-8");
        command
            .envs(["PATH", "HOME", "GEM_HOME", "GEM_PATH"].iter().filter_map(|name| Some((name, env::var_os(name)?))));
        command
    }

    pub fn posse(&self, arguments: &[&str]) -> Finished {
        Finished::of(self.command(POSSE).args(arguments), b"")
    }

    /// `posse run` on the `Act` app, unless the arguments name another.
    pub fn run_command(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(POSSE);
        command.args(["run", "-r", &source("tests/apps/act.rb"), "--ruby"]).arg(&self.ruby).args(arguments);
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Daemon {
        self.spawn_as("daemon", command)
    }

    fn spawn_as(&self, kind: &str, command: &mut Command) -> Daemon {
        Daemon::spawn(command, self.path(&format!("{kind}-{}.log", fastrand::u64(..))), self.expected.clone())
    }

    /// Starts a daemon, and waits until it is ready.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Daemon {
        self.spawn(&mut self.run_command(arguments)).ready()
    }

    /// Starts a real Sidekiq server on the `Act` app, unless the arguments name another.
    pub fn sidekiq(&self, arguments: &[&str]) -> Daemon {
        let main = "require 'sidekiq/cli'; Sidekiq::CLI.instance.parse; Sidekiq::CLI.instance.run";
        self.spawn_as(
            "sidekiq",
            self.command(&self.ruby)
                .args(["-e", main, "--", "-r", &source("tests/apps/act.rb")])
                .args(arguments)
                .stderr(Stdio::null()),
        )
    }

    /// Runs Ruby with the `Act` app and Sidekiq's API loaded, and returns the script's value.
    #[track_caller]
    pub fn ruby(&self, script: &str) -> Value {
        let script = format!("require 'sidekiq/api'; require 'zlib'; puts JSON.generate([begin\n{script}\nend])");
        let out =
            Finished::of(self.command(&self.ruby).args(["-r", &source("tests/apps/act.rb"), "-e", &script]), b"").ok();
        serde_json::from_str::<Value>(out.lines().last().unwrap()).unwrap()[0].take()
    }

    pub fn push(&self, job: Value) {
        self.redis.push_all([job]);
    }

    /// All that jobs have written to the ledger. A kill can cut an entry short, and that one does not count.
    pub fn whole_ledger(&self) -> Vec<Value> {
        let text = String::from_utf8_lossy(&fs::read(self.path("ledger.jsonl")).unwrap_or_default()).into_owned();
        let entry = |line: &str| {
            let last_begun = || serde_json::from_str(&line[line.rfind(r#"{"event":"#).unwrap_or(0)..]);
            serde_json::from_str(line).or_else(|_| last_begun()).unwrap_or_else(|_| panic!("not JSON: {line}"))
        };
        text.split_inclusive('\n').filter(|line| line.ends_with('\n')).map(entry).collect()
    }

    /// Its entries of one kind.
    pub fn ledger(&self, event: &str) -> Vec<Value> {
        self.whole_ledger().into_iter().filter(|entry| entry["event"] == event).collect()
    }

    /// Waits until the ledger has at least `count` entries of a kind.
    #[track_caller]
    pub fn await_ledger(&self, event: &str, count: usize) -> Vec<Value> {
        wait_for(&format!("{count} × {event} in the ledger"), || {
            Some(self.ledger(event)).filter(|found| found.len() >= count)
        })
    }

    /// The jids of the ledger's entries of one kind, in order.
    pub fn jids(&self, event: &str) -> Vec<String> {
        self.ledger(event).iter().map(|entry| entry["jid"].as_str().unwrap().to_owned()).collect()
    }

    /// The processes that were started here and still run, known by the directory that they inherited.
    pub fn processes(&self) -> Vec<u32> {
        all_processes()
            .filter(|pid| fs::read_link(format!("/proc/{pid}/cwd")).is_ok_and(|cwd| cwd == self.directory.path()))
            .collect()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.processes().into_iter().for_each(|pid| signal(pid, Signal::KILL));
        if !std::thread::panicking() {
            let surprises = self.expected.surprises_in(self.directory.path());
            assert!(surprises.is_empty(), "unexpected errors:\n{}", surprises.join("\n"));
        }
    }
}

/// A daemon whose Redis comes from these settings alone.
pub fn run_with(world: &World, settings: &str) -> Daemon {
    world.write("gitlab.rb", settings);
    world.spawn(world.run_command(&["default", "--config", "gitlab.rb"]).env_remove("REDIS_URL"))
}

#[test]
fn an_entry_that_a_kill_cut_short_hides_no_other() {
    let world = World::new();
    world.write("ledger.jsonl", "{\"event\":\"start\",\"pi{\"event\":\"start\",\"jid\":\"a\"}\n{\"eve");
    assert_eq!(world.jids("start"), ["a"]);
}
