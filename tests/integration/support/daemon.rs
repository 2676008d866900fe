//! A running daemon and its log.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use super::errors::ExpectedErrors;
use super::{Signal, Value, json_lines, pid_in, signal, until, wait_for};

pub struct Daemon {
    child: Child,
    log: PathBuf,
    expected: ExpectedErrors,
}

impl Daemon {
    pub fn spawn(command: &mut Command, log: PathBuf, expected: ExpectedErrors) -> Self {
        let file = File::options().create(true).append(true).open(&log).unwrap();
        Self { child: command.stdin(Stdio::null()).stdout(file).spawn().unwrap(), log, expected }
    }

    /// A daemon whose output the test reads itself.
    pub fn adopt(child: Child) -> Self {
        Self { child, log: PathBuf::new(), expected: ExpectedErrors::default() }
    }

    #[track_caller]
    pub fn ready(mut self) -> Self {
        wait_for("the daemon to be ready", || {
            assert!(self.is_running(), "the daemon has exited");
            self.text().contains("all pools are ready").then_some(())
        });
        self
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&self, number: Signal) {
        signal(self.pid(), number);
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn lines(&self) -> Vec<Value> {
        json_lines(&self.log)
    }

    /// The lines whose message contains `words`.
    pub fn saying(&self, words: &str) -> Vec<Value> {
        self.lines().into_iter().filter(|line| line["message"].as_str().unwrap().contains(words)).collect()
    }

    /// Waits for the `nth` such line, counting from 1. If that is an error, such errors are expected from then on.
    #[track_caller]
    pub fn await_nth(&self, nth: usize, words: &str) -> Value {
        let line = wait_for(&format!("{nth} × {words:?} in the log"), || self.saying(words).into_iter().nth(nth - 1));
        if line["severity"] == "ERROR" {
            self.expected.add(words);
        }
        line
    }

    #[track_caller]
    pub fn await_line(&self, words: &str) -> Value {
        self.await_nth(1, words)
    }

    /// A pool's lines are relayed, so they may reach the log after the supervisor's that it is ready.
    #[track_caller]
    pub fn await_mentions(&self, phrases: &[&str]) {
        until(&format!("{phrases:?} in the log"), || phrases.iter().all(|phrase| self.text().contains(phrase)));
    }

    /// The pid of the pool that was ready last.
    pub fn pool(&self) -> u32 {
        pid_in(&self.saying(") is ready").last().unwrap()["pid"])
    }

    /// The pid of the runner that was ready last.
    pub fn runner(&self) -> u32 {
        pid_in(&wait_for("a runner to be ready", || self.saying("runner ready").pop())["pid"])
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the daemon to exit", || self.child.try_wait().unwrap())
    }

    /// Sends TERM, and asserts an orderly exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait().code(), Some(0));
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let text = self.text();
            let last: Vec<String> = text.lines().rev().take(12).map(|line| line.chars().take(500).collect()).collect();
            eprintln!("--- the end of the log of {}", self.pid());
            last.iter().rev().for_each(|line| eprintln!("{line}"));
        }
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
