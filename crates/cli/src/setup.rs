//! What subcommands share: reading the settings, hiding a password, and stopping in good order.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{env, io};

use posse_config::{Flags, Redis, Resolved};
use posse_runner::process;
use tokio::signal::unix::{SignalKind, signal};

pub fn resolve(mut flags: Flags) -> Result<Resolved, posse_config::Error> {
    let variables = posse_config::variables();
    flags.rust_workers = crate::registry().describe();
    if let Some(url) = variables.get(Redis::HIDDEN_URL).filter(|url| without_password(url) == flags.redis.redis_url) {
        flags.redis.redis_url = Some(url.clone());
    }
    posse_config::resolve(flags, &variables)
}

fn without_password(url: &str) -> Option<String> {
    Redis::from_url(url).ok().filter(|redis| redis.password.is_some()).map(|redis| redis.to_string())
}

/// If an argument is a Redis URL with a password, starts this program again without it, since anyone can read `ps`.
pub fn hide_password(arguments: &[OsString]) -> io::Result<()> {
    let is_flag = |word: &str| word.len() > 4 && "--redis-url".starts_with(word);
    let found = (1..arguments.len()).rev().find_map(|index| {
        let word = arguments[index].to_str()?;
        let (flag, url) = match word.split_once('=').filter(|(flag, _)| is_flag(flag)) {
            Some((_, url)) => ("--redis-url=", url),
            None => ("", Some(word).filter(|_| arguments[index - 1].to_str().is_some_and(is_flag))?),
        };
        Some((index, format!("{flag}{}", without_password(url)?), url))
    });
    let Some((index, harmless, url)) = found else { return Ok(()) };
    let mut arguments = arguments.to_vec();
    arguments[index] = harmless.into();
    Err(std::process::Command::new(env::current_exe()?).args(&arguments[1..]).env(Redis::HIDDEN_URL, url).exec())
}

pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// Catches INT and TERM, so that a command can finish its batch and tidy up.
#[derive(Clone, Default)]
pub struct Interruption(Arc<AtomicBool>);

impl Interruption {
    /// Also sends TERM to `child`, if there is one.
    pub fn catch(child: Option<u32>) -> io::Result<Self> {
        let (caught, runtime) = (Self::default(), tokio::runtime::Builder::new_current_thread().enable_all().build()?);
        let (mut interrupt, mut terminate) = {
            let _inside = runtime.enter();
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)
        };
        let flag = caught.0.clone();
        std::thread::spawn(move || {
            runtime.block_on(async {
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
            });
            flag.store(true, Ordering::Relaxed);
            child.into_iter().for_each(|pid| process::signal(pid, rustix::process::Signal::TERM));
        });
        Ok(caught)
    }

    pub fn has_come(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
