//! What tests share. Each has a [`World`] of its own.

mod apps;
mod browser;
mod daemon;
mod errors;
mod keys;
mod nested_batch;
mod operator;
mod processes;
mod progress;
mod redis;
mod replicated;
mod world;

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use std::{env, fs};

pub use apps::*;
pub use browser::Browser;
pub use daemon::Daemon;
pub use keys::*;
pub use nested_batch::NestedBatch;
pub use operator::*;
pub use processes::*;
pub use progress::*;
pub use redis::{Redis, free_port};
pub use replicated::Replicated;
pub use rustix::process::Signal;
pub use serde_json::{Value, json};
pub use world::{World, run_with};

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

/// Each Ruby to test with, and the major version of its Sidekiq: the installed one, and those that `script/test` has
/// unpacked. `POSSE_TEST_RUBIES` takes the place of the unpacked ones.
pub fn sidekiqs() -> Vec<(String, u64)> {
    let others = env::var("POSSE_TEST_RUBIES").unwrap_or_else(|_| {
        let unpacked = ["trixie", "forky"].map(|suite| source(&format!("target/rubies/{suite}/ruby")));
        Vec::from_iter(unpacked.into_iter().filter(|ruby| Path::new(ruby).exists())).join(":")
    });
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

/// Pairs every case with every Ruby.
pub fn on_each_sidekiq<T: Copy, const N: usize>(cases: [T; N]) -> impl Iterator<Item = (T, String)> {
    sidekiqs().into_iter().flat_map(move |(ruby, _)| cases.map(|case| (case, ruby.clone())))
}

/// A Ruby with Sidekiq 8 or later. Without one, it says that the test is skipped.
pub fn sidekiq_8() -> Option<String> {
    let found = sidekiqs().into_iter().find(|(_, major)| *major >= 8);
    if found.is_none() {
        skip("it needs Sidekiq 8; see POSSE_TEST_RUBIES in docs/development.md");
    }
    found.map(|(ruby, _)| ruby)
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

/// The payload of an `Act` job.
pub fn act(jid: &str, steps: &[&str]) -> Value {
    json!({ "class": "Act", "jid": jid, "queue": "default", "retry": true, "args": steps })
}

/// The same, for any class that acts.
pub fn job_of(class: &str, jid: impl ToString, steps: &[&str]) -> Value {
    with(act(&jid.to_string(), steps), json!({ "class": class }))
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

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in:\n{text}");
    }
}
