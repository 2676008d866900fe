//! Telling a process on any host what to do, through Redis.

use crate::{Admin, Error, invalid};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Signal {
    /// That process takes no more jobs.
    Quiet,
    /// Its whole daemon reloads.
    Reload,
    /// It logs where its jobs are, and a pool also keeps that in Redis.
    Backtraces,
}

impl Admin<'_> {
    /// The process hears at its next beat, within about 5 seconds.
    pub async fn signal(&mut self, identity: &str, signal: Signal) -> Result<String, Error> {
        let process = self.store.processes().await?.into_iter().find(|process| process.identity == identity);
        let process = process.ok_or_else(|| Error::Missing(format!("there is no process {identity}")))?;
        let (name, wish) = match signal {
            Signal::Quiet => ("TSTP", "to take no more jobs"),
            Signal::Reload if !process.is_posse() => return invalid("a plain Sidekiq cannot reload"),
            Signal::Reload => ("HUP", "to have its daemon reload"),
            Signal::Backtraces => ("TTIN", "for backtraces"),
        };
        self.store.signal(identity, name).await?;
        Ok(format!("Asked {identity} {wish}. That takes a few seconds."))
    }
}
