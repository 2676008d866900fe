//! Running, finding and signalling processes.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use super::{Signal, Value, assert_mentions};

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

pub fn all_processes() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

pub fn is_alive(pid: u32) -> bool {
    fs::read_link(format!("/proc/{pid}/cwd")).is_ok()
}

pub fn pid_in(value: &Value) -> u32 {
    value.as_u64().unwrap() as u32
}

/// The most memory that a process has had, in KiB.
pub fn peak_kib(pid: u32) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.split("VmHWM:").nth(1)?.split_whitespace().next()?.parse().ok()
}
