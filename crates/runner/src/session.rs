//! Ending a runner's session, and finding the sessions of a pool that has died together with its janitor.
//!
//! A session's id is a pid, which the kernel may give to a stranger once the session is empty. So each session also
//! carries a mark: a number, derived from its pool's identity, as its soft limit on file locks. Linux no longer
//! enforces that limit. Every subprocess inherits it whatever its environment, and `/proc` shows it.

use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant};

use posse_protocol::Identity;
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};

use crate::process;

/// How long the subprocesses that a runner leaves behind have between TERM and KILL.
const GRACE: Duration = Duration::from_secs(2);

/// Marks the session that this process leads as one of this pool's.
pub fn mark(leader: u32, pool: &Identity) {
    let limit = Rlimit { current: Some(mark_of(pool, leader)), ..getrlimit(Resource::Locks) };
    if let Err(error) = prlimit(Pid::from_raw(leader as i32), Resource::Locks, limit) {
        tracing::debug!("the session {leader} has no mark, so it would outlive a killed daemon: {error}");
    }
}

/// Kills what is left on this host of a dead pool's runners. It does nothing while the pool's own process lives.
pub async fn end_abandoned(pool: &Identity) {
    let marked = process::living().filter(|entry| lock_limit(entry.pid) == Some(mark_of(pool, entry.session)));
    let sessions = BTreeSet::from_iter(marked.map(|entry| entry.session));
    if sessions.is_empty() || pool.pid().is_some_and(|pid| sessions.contains(&pid)) {
        return;
    }
    tracing::warn!("killing the processes that the jobs of {pool} have left behind, before those jobs run again");
    process::kill_all(|entry| sessions.contains(&entry.session)).await;
}

/// Ends the subprocesses of a runner that has gone. TERM comes first, so that they can remove their own lock files.
pub(crate) async fn end(leader: u32) {
    let deadline = Instant::now() + GRACE;
    let mut members = process::in_session(leader);
    for pid in &members {
        process::signal(*pid, Signal::TERM);
        process::signal(*pid, Signal::CONT);
    }
    while !members.is_empty() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(10)).await;
        members.retain(|pid| process::is_living(*pid));
    }
    process::kill_all(|entry| entry.session == leader).await;
}

/// A later release must find an earlier one's marks, so this rule may not change.
fn mark_of(pool: &Identity, session: u32) -> u64 {
    let random_digits = pool.as_str().rsplit(':').next().and_then(|digits| u64::from_str_radix(digits, 16).ok());
    (1 << 60) + random_digits.unwrap_or_default() % (1 << 48) + u64::from(session)
}

fn lock_limit(pid: u32) -> Option<u64> {
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).ok()?;
    limits.lines().find_map(|line| line.strip_prefix("Max file locks"))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::process::{Child, Command};

    use super::*;

    fn marked_session(pool: impl FnOnce(u32) -> Identity) -> (Child, Identity) {
        let leader = process::detach(Command::new("sleep").arg("600"), Some(Signal::KILL)).spawn().unwrap();
        let identity = pool(leader.id());
        mark(leader.id(), &identity);
        (leader, identity)
    }

    #[tokio::test]
    async fn only_the_sessions_of_that_pool_are_ended_and_only_once_it_is_dead() {
        let identity =
            |pid: u32| Identity::from(format!("host:{pid}:{:.12}", posse_job::Jid::random().to_string()).as_str());
        let (mut pool, ours) = marked_session(identity);
        let (mut runner, _) = marked_session(|_| ours.clone());
        let (mut stranger, _) = marked_session(|_| identity(1));

        end_abandoned(&ours).await;
        assert!(process::is_living(runner.id()));
        pool.kill().unwrap();
        pool.wait().unwrap();
        end_abandoned(&ours).await;
        assert_eq!([&runner, &stranger].map(|child| process::is_living(child.id())), [false, true]);
        stranger.kill().unwrap();
        [runner.wait(), stranger.wait()].into_iter().for_each(|status| assert!(!status.unwrap().success()));
    }
}
