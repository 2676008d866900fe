//! What a runner has that a second copy of the app could not have too: listening sockets, and locks on files.

use std::collections::BTreeSet;
use std::fs;

use crate::process;

/// Only what is there before a runner's first job is surely the app's own. A job may hold a lock, or start a program
/// that listens, and that must not cost the other jobs their time. A socket of the runner itself always counts.
#[derive(Default)]
pub(crate) struct Claims {
    processes: Vec<u32>,
    locks: BTreeSet<String>,
}

impl Claims {
    /// `runner` leads its session.
    pub fn before_jobs(&mut self, runner: u32) -> Vec<String> {
        self.processes = process::in_session(runner);
        self.locks = self.processes.iter().flat_map(|pid| locks(*pid)).collect();
        self.still_held(runner)
    }

    pub fn still_held(&self, runner: u32) -> Vec<String> {
        let open: BTreeSet<_> = self.processes.iter().flat_map(|pid| descriptors(*pid)).map(|(_, name)| name).collect();
        let is_ours = |(inode, _): &(String, String)| open.contains(&format!("socket:[{inode}]"));
        let has_sockets = open.iter().filter(|name| name.starts_with("socket:")).count() > 1;
        let sockets = has_sockets.then(|| listeners(runner)).into_iter().flatten().filter(is_ours);
        let held = self.processes.iter().flat_map(|pid| locks(*pid)).filter(|lock| self.locks.contains(lock));
        BTreeSet::from_iter(sockets.map(|(_, place)| place).chain(held)).into_iter().collect()
    }
}

/// Each descriptor's number, and what it is open on.
fn descriptors(pid: u32) -> impl Iterator<Item = (String, String)> {
    fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten().filter_map(|entry| {
        Some((entry.file_name().into_string().ok()?, fs::read_link(entry.path()).ok()?.to_string_lossy().into_owned()))
    })
}

fn locks(pid: u32) -> impl Iterator<Item = String> {
    let is_exclusive = |line: &str| line.starts_with("lock:") && line.contains(" FLOCK ") && line.contains(" WRITE ");
    let is_locked = move |(number, name): &(String, String)| {
        name.starts_with('/')
            && !is_metrics_file(name)
            && fs::read_to_string(format!("/proc/{pid}/fdinfo/{number}"))
                .is_ok_and(|info| info.lines().any(is_exclusive))
    };
    descriptors(pid).filter(is_locked).map(|(_, path)| format!("a lock on {path}"))
}

/// prometheus-client-mmap locks `counter_sidekiq_0-0.db`, and a second process simply takes `…-1.db`.
fn is_metrics_file(path: &str) -> bool {
    let number = path.strip_suffix(".db").and_then(|stem| stem.rsplit_once('-'));
    number.is_some_and(|(_, number)| number.parse::<u32>().is_ok())
}

/// The inode and the place of every socket that listens, in the network namespace of `pid`.
fn listeners(pid: u32) -> Vec<(String, String)> {
    let tables = ["tcp", "tcp6", "unix"].map(|table| fs::read(format!("/proc/{pid}/net/{table}")).unwrap_or_default());
    String::from_utf8_lossy(&tables.concat()).lines().filter_map(listener).collect()
}

fn listener(line: &str) -> Option<(String, String)> {
    const TCP_LISTEN: &str = "0A";
    const UNIX_ACCEPTS: &str = "00010000";
    match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, TCP_LISTEN, _, _, _, _, _, inode, ..] => {
            Some((inode.into(), format!("port {}", u16::from_str_radix(local.rsplit(':').next()?, 16).ok()?)))
        }
        [_, _, _, UNIX_ACCEPTS, _, _, inode, path, ..] if !path.starts_with("@posse-login-") => {
            Some((inode.into(), format!("the socket {path}")))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_port_counts_whenever_it_was_opened_and_a_lock_only_if_it_was_there_before_the_jobs() {
        let pid = std::process::id();
        let [early, late] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        early.as_file().lock().unwrap();
        let claims = Claims { processes: vec![pid], locks: locks(pid).collect() };
        late.as_file().lock().unwrap();
        let sockets = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let held = claims.still_held(pid);
        assert!(held.contains(&format!("port {}", sockets[0].local_addr().unwrap().port())), "{held:?}");
        assert_eq!(
            [&early, &late].map(|file| held.contains(&format!("a lock on {}", file.path().display()))),
            [true, false]
        );
    }
}
