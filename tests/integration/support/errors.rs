//! Every test fails on an ERROR line that it did not expect, in any log of its world.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::{Arc, Mutex};

#[derive(Clone, Default)]
pub struct ExpectedErrors(Arc<Mutex<Vec<String>>>);

impl ExpectedErrors {
    pub fn add(&self, words: &str) {
        self.0.lock().unwrap().push(words.to_owned());
    }

    /// Whether this line of a log, in JSON or as text, is an error that has none of the expected words.
    pub fn is_surprise(&self, line: &str) -> bool {
        let is_error = |level| {
            line.starts_with(&format!(r#"{{"severity":"{level}""#))
                || line.split_whitespace().take(3).any(|word| word == level)
        };
        let message = || serde_json::from_str::<super::Value>(line).ok().map(|line| line["message"].to_string());
        let has = |words: &String| {
            line.contains(words) || message().is_some_and(|text| text.replace("\\\"", "\"").contains(words))
        };
        (line.contains("ERROR") || line.contains("FATAL"))
            && ["ERROR", "FATAL"].into_iter().any(is_error)
            && !self.0.lock().unwrap().iter().any(has)
    }

    pub fn surprises_in(&self, directory: &Path) -> Vec<String> {
        let mut found = Vec::new();
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            let (kind, name) = (entry.file_type().unwrap(), entry.file_name().to_string_lossy().into_owned());
            if kind.is_dir() {
                found.extend(self.surprises_in(&entry.path()));
            } else if kind.is_file() && (name.contains(".log") || name == "current") && !name.starts_with("sidekiq-") {
                let lines = BufReader::new(fs::File::open(entry.path()).unwrap()).split(b'\n').map(Result::unwrap);
                let lines = lines.map(|line| String::from_utf8_lossy(&line).into_owned());
                found.extend(lines.filter(|line| self.is_surprise(line)).take(5).map(|line| format!("{line:.600}")));
            }
        }
        found
    }
}

#[test]
#[should_panic(expected = "unexpected errors")]
fn an_unexpected_error_fails_a_test() {
    let world = super::World::new();
    world.redis.tell(&["LPUSH", "queue:default", "not JSON"]);
    let mut daemon = world.run(&["default"]);
    world.redis.await_size("dead", 1);
    daemon.stop();
}
