//! Starting, measuring and ending processes, on Linux.

use std::fs;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use rustix::process::{self as os, Pid, Signal};

/// A command that runs this very program again, even if its file has since been replaced.
pub fn this_program() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("posse");
    command
}

/// Makes the child lead a new session, so that no terminal signals it and all that it starts can be found.
///
/// If `parting` is set, the child gets that signal when the *thread* that spawns it ends.
#[allow(unsafe_code, reason = "the standard library has no safe way to call setsid or prctl in a child")]
pub fn detach(command: &mut Command, parting: Option<Signal>) -> &mut Command {
    let prepare = move || {
        os::setsid()?;
        Ok(os::set_parent_process_death_signal(parting)?)
    };
    // SAFETY: the closure makes two system calls and neither allocates nor locks, so it is safe after a fork.
    unsafe { command.pre_exec(prepare) }
}

/// Keeps other users from the files that the child makes.
#[allow(unsafe_code, reason = "the standard library has no safe way to set a child's umask")]
pub fn keep_private(command: &mut Command) -> &mut Command {
    let prepare = || {
        os::umask(rustix::fs::Mode::from_raw_mode(0o077));
        Ok(())
    };
    // SAFETY: the closure makes one system call and neither allocates nor locks, so it is safe after a fork.
    unsafe { command.pre_exec(prepare) }
}

/// TSTP and TTIN mean other things to the daemon, and `systemctl kill` sends them to every process of the unit.
#[allow(unsafe_code, reason = "the standard library has no safe way to ignore a signal in a child")]
pub(crate) fn keep_running(command: &mut Command) -> &mut Command {
    let prepare = || {
        for number in [libc::SIGTSTP, libc::SIGTTIN] {
            // SAFETY: it installs no handler.
            unsafe { libc::signal(number, libc::SIG_IGN) };
        }
        Ok(())
    };
    // SAFETY: `signal` is async-signal-safe, and the closure neither allocates nor locks.
    unsafe { command.pre_exec(prepare) }
}

/// When a living process started, in ticks since the boot. With its pid, that tells it from any other of this boot.
pub fn start_time(pid: u32) -> Option<u64> {
    status_of(pid)?.split_whitespace().nth(19)?.parse().ok()
}

/// Whether the process that had this pid and start time is surely gone. `/proc` may hide another user's.
pub fn has_ended(pid: u32, started: u64) -> bool {
    let is_unused =
        Pid::from_raw(pid as i32).is_some_and(|pid| os::test_kill_process(pid) == Err(rustix::io::Errno::SRCH));
    let is_zombie = status_of(pid).is_some_and(|status| is_dead(&status));
    is_unused || is_zombie || start_time(pid).is_some_and(|time| time != started)
}

/// What a pid is relative to: this boot of this kernel, and this PID namespace.
pub fn namespace() -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{:.18}-{}", boot.trim(), rustix::fs::stat("/proc/self/ns/pid").ok()?.st_ino))
}

/// Sends a signal to a process that may already be gone.
pub fn signal(pid: u32, signal: Signal) {
    if let Some(pid) = Pid::from_raw(pid as i32) {
        _ = os::kill_process(pid, signal);
    }
}

/// A line of the process table.
#[derive(Debug)]
pub struct Entry {
    pub pid: u32,
    pub parent: u32,
    pub session: u32,
}

/// What the kernel says of a process, from its state on.
fn status_of(pid: u32) -> Option<String> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    // The name, in brackets, may hold anything.
    Some(str::from_utf8(stat.rsplit(|byte| *byte == b')').next()?).ok()?.trim_start().to_owned())
}

/// A process shows as a zombie once its first thread is, while the others may still be running.
fn is_dead(status: &str) -> bool {
    status.starts_with(['Z', 'X']) && matches!(status.split_whitespace().nth(17), Some("0" | "1"))
}

/// Every process that can still run.
pub(crate) fn living() -> impl Iterator<Item = Entry> {
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|directory| {
        let pid = directory.file_name().to_str()?.parse().ok()?;
        let status = status_of(pid)?;
        let number = |index: usize| status.split_whitespace().nth(index)?.parse::<u32>().ok();
        (!is_dead(&status)).then_some(Entry { pid, parent: number(1)?, session: number(3)? })
    })
}

pub(crate) fn is_living(pid: u32) -> bool {
    status_of(pid).is_some_and(|status| !is_dead(&status))
}

pub(crate) fn in_session(leader: u32) -> Vec<u32> {
    living().filter(|entry| entry.session == leader).map(|entry| entry.pid).collect()
}

/// Whether a signal has stopped the process. One that a debugger has stopped does not count.
pub fn is_stopped(pid: u32) -> bool {
    status_of(pid).is_some_and(|status| status.starts_with('T'))
}

/// Kills every process that `is_chosen`, and waits until none is left.
pub async fn kill_all(is_chosen: impl Fn(&Entry) -> bool) {
    for round in 0.. {
        let chosen: Vec<u32> = living().filter(&is_chosen).map(|entry| entry.pid).collect();
        if chosen.is_empty() {
            return;
        }
        if round == 150 {
            return tracing::error!("processes {chosen:?} cannot be killed; going on without waiting for them");
        }
        chosen.into_iter().for_each(|pid| signal(pid, Signal::KILL));
        tokio::time::sleep(Duration::from_millis(1 + round)).await;
    }
}

/// The resident memory of a process, in bytes; 0 if it is gone.
pub fn resident_bytes(pid: u32) -> u64 {
    let statm = fs::read_to_string(format!("/proc/{pid}/statm")).unwrap_or_default();
    statm.split(' ').nth(1).and_then(|pages| pages.parse::<u64>().ok()).unwrap_or(0) * rustix::param::page_size() as u64
}

/// The memory that a process shares with no other, which is what a second copy of it would cost.
pub fn private_bytes(pid: u32) -> u64 {
    let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap_or_default();
    let figure = rollup.lines().find_map(|line| line.strip_prefix("Private_Dirty:"));
    let kibibytes = figure.and_then(|figure| figure.trim_end_matches("kB").trim().parse::<u64>().ok());
    kibibytes.map_or_else(|| resident_bytes(pid), |kibibytes| kibibytes << 10)
}

/// The CPU time that all of a process's threads have used.
#[allow(unsafe_code, reason = "rustix has no clock for another process, and /proc counts only in ticks of 10 ms")]
pub fn cpu_time(pid: u32) -> Option<Duration> {
    let (mut clock, mut time) = (0, libc::timespec::default());
    // SAFETY: each call writes only to the local that it is given.
    let is_read =
        unsafe { libc::clock_getcpuclockid(pid as i32, &mut clock) == 0 && libc::clock_gettime(clock, &mut time) == 0 };
    is_read.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// How a process ended: `SIGKILL`, or `exit status 3`.
pub fn describe(status: ExitStatus) -> String {
    const NAMES: [(Signal, &str); 14] = [
        (Signal::HUP, "HUP"),
        (Signal::INT, "INT"),
        (Signal::QUIT, "QUIT"),
        (Signal::ILL, "ILL"),
        (Signal::TRAP, "TRAP"),
        (Signal::ABORT, "ABRT"),
        (Signal::BUS, "BUS"),
        (Signal::FPE, "FPE"),
        (Signal::KILL, "KILL"),
        (Signal::USR1, "USR1"),
        (Signal::SEGV, "SEGV"),
        (Signal::USR2, "USR2"),
        (Signal::PIPE, "PIPE"),
        (Signal::TERM, "TERM"),
    ];
    let Some(number) = status.signal() else { return format!("exit status {}", status.code().unwrap_or_default()) };
    let name = NAMES.iter().find(|(signal, _)| signal.as_raw() == number);
    name.map_or_else(|| format!("signal {number}"), |(_, name)| format!("SIG{name}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zombie_is_dead_only_once_all_its_threads_are() {
        let status = |state, threads| format!("{state} 1 9 9 0 -1 4194560 100 0 0 0 3 1 0 0 20 0 {threads} 0 777");
        assert_eq!([("S", 1), ("Z", 3), ("Z", 1)].map(|(state, n)| is_dead(&status(state, n))), [false, false, true]);
    }
}
