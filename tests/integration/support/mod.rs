//! A [`World`] for each test: a directory, a Redis of its own, and ways to start Posse and Ruby there.

mod browser;
mod daemon;
mod errors;
mod redis;
mod replicated;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use std::{env, fs};

pub use browser::Browser;
pub use daemon::Daemon;
pub use redis::{Redis, free_port};
pub use replicated::Replicated;
pub use rustix::process::Signal;
pub use serde_json::{Value, json};

pub const POSSE: &str = env!("CARGO_BIN_EXE_posse");

/// Words of the errors that a test's own faults cause.
pub const KILLED: &str = "ended with SIGKILL";
pub const AWAY: &str = "Redis is away";
pub const NO_START: &str = "the pool cannot start";
pub const FAILED: &str = "ended with exit status 1";

/// A file in the checkout.
pub fn source(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// Says that a test did not run. It writes past the harness, which would hide the output of a test that passes.
pub fn skip(reason: &str) {
    let line = format!("SKIPPED {}: {reason}\n", std::thread::current().name().unwrap_or_default());
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// One of GitLab's own files, which are not in the repository.
pub fn gitlab_file(name: &str) -> Option<String> {
    let directory = env::var("POSSE_GITLAB_FILES").unwrap_or_else(|_| source("../shared/gitlab"));
    let path = Some(format!("{directory}/{name}")).filter(|path| Path::new(path).exists());
    if path.is_none() {
        skip(&format!("{name} is absent; see POSSE_GITLAB_FILES in docs/development.md"));
    }
    path
}

/// The first figure normally, and the second under `script/soak`.
pub fn scale(quick: usize, long: usize) -> usize {
    if env::var_os("POSSE_TEST_LONG").is_some() { long } else { quick }
}

/// The most memory that a process has had, in KiB.
pub fn peak_kib(pid: u32) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.split("VmHWM:").nth(1)?.split_whitespace().next()?.parse().ok()
}

/// Each Ruby to test with, and the major version of its Sidekiq: the installed one, and any in `POSSE_TEST_RUBIES`.
pub fn sidekiqs() -> Vec<(String, u64)> {
    let others = env::var("POSSE_TEST_RUBIES").unwrap_or_default();
    if others.is_empty() {
        skip("on other versions of Sidekiq; see POSSE_TEST_RUBIES in docs/development.md");
    }
    let major = |ruby| {
        Finished::of(Command::new(ruby).args(["-rsidekiq", "-e", "print Sidekiq::VERSION.to_i"]), b"")
            .ok()
            .parse()
            .unwrap()
    };
    ["ruby"]
        .into_iter()
        .chain(others.split(':').filter(|ruby| !ruby.is_empty()))
        .map(|ruby| (ruby.to_owned(), major(ruby)))
        .collect()
}

/// A request to a loopback port. Gives the status and the body, or `None` if nothing answers.
pub fn try_http(port: u16, method: &str, path: &str, body: &str) -> Option<(u16, String)> {
    let agent = ureq::Agent::from(ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build());
    let request =
        ureq::http::Request::builder().method(method).uri(format!("http://127.0.0.1:{port}{path}")).body(body).unwrap();
    let mut response = agent.run(request).ok()?;
    Some((response.status().as_u16(), response.body_mut().read_to_string().ok()?))
}

/// Waits until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    let patience = env::var("POSSE_TEST_PATIENCE").map_or(120, |seconds| seconds.parse().unwrap());
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(began.elapsed().as_secs() < patience, "gave up waiting for {what}");
        std::thread::sleep((began.elapsed() / 20).clamp(Duration::from_millis(5), Duration::from_millis(100)));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

pub fn signal(pid: u32, signal: Signal) {
    _ = rustix::process::kill_process(rustix::process::Pid::from_raw(pid as i32).unwrap(), signal);
}

/// Freezes the processes before it kills them, so that none can react to the death of another.
pub fn kill_together(pids: impl IntoIterator<Item = u32>) {
    let pids = Vec::from_iter(pids);
    [Signal::STOP, Signal::KILL].into_iter().for_each(|number| pids.iter().for_each(|pid| signal(*pid, number)));
}

pub fn children(pid: u32) -> Vec<u32> {
    let parent = |child: &u32| {
        fs::read_to_string(format!("/proc/{child}/stat")).ok()?.rsplit(')').next()?.split(' ').nth(2)?.parse().ok()
    };
    all_processes().filter(|child| parent(child) == Some(pid)).collect()
}

fn all_processes() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

pub fn is_alive(pid: u32) -> bool {
    fs::read_link(format!("/proc/{pid}/cwd")).is_ok()
}

pub fn pid_in(value: &Value) -> u32 {
    value.as_u64().unwrap() as u32
}

/// The payload of an `Act` job.
pub fn act(jid: &str, steps: &[&str]) -> Value {
    json!({ "class": "Act", "jid": jid, "queue": "default", "retry": true, "args": steps })
}

/// A payload with some keys added or replaced.
pub fn with(mut job: Value, changes: Value) -> Value {
    job.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    job
}

/// The whole lines of a file of JSON.
pub fn json_lines(path: &Path) -> Vec<Value> {
    let bytes = fs::read(path).unwrap_or_default();
    let lines = bytes.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n"));
    lines
        .map(|line| {
            serde_json::from_slice(line).unwrap_or_else(|_| panic!("not JSON: {}", String::from_utf8_lossy(line)))
        })
        .collect()
}

/// What a command left behind.
#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Finished {
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_vec());
        std::thread::spawn(move || stdin.write_all(&input));
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.out
    }

    /// Asserts that it failed, with each of `words` on stderr.
    #[track_caller]
    pub fn refused(self, words: &[&str]) -> String {
        assert!(self.code > Some(0) && self.code < Some(100), "{self:#?}");
        assert_mentions(&self.err, words);
        self.err
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in:\n{text}");
    }
}

pub struct World {
    pub redis: Redis,
    pub ruby: PathBuf,
    directory: tempfile::TempDir,
    pub expected: errors::ExpectedErrors,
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

    /// The entries of one kind that jobs have written to the ledger.
    pub fn ledger(&self, event: &str) -> Vec<Value> {
        json_lines(&self.path("ledger.jsonl")).into_iter().filter(|entry| entry["event"] == event).collect()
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
