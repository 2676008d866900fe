//! From flags, the environment and `gitlab.rb` to one resolved [`Settings`].
//!
//! - [`Flags`] is the command line as typed.
//! - [`resolve`] ranks the sources: flag, environment, file, default. It notes each value's [`Origin`].
//! - `gitlab_rb` evaluates a settings file, and `advice` says what looks wrong with the result.
//! - [`Redis`] says where a Redis is, and never prints its passwords.

mod advice;
mod cron;
mod flags;
mod flow;
mod gitlab_rb;
mod gitlab_yml;
mod layers;
mod limits;
mod logging;
mod redis;
mod resolve;
mod schedule;
mod secret;
mod settings;
mod value;
mod workers;

pub use cron::Cron;
pub use flags::{AppFlags, DaemonFlags, Flags, RedisFlags, WebFlags};
pub use flow::{Flow, Weight};
pub use gitlab_rb::flatten;
pub use layers::Origin;
pub use limits::{Limits, Rate};
pub use logging::{Destination, Format, Level, Target};
pub use redis::{Address, CertStore, Host, Pem, Redis, RedisOptions, Sentinel, Tls};
pub use resolve::{Located, RedisSource, Resolved, locate, resolve};
pub use schedule::Recurring;
pub use secret::Secret;
pub use settings::{App, Concurrency, Endpoint, MemoryLimit, Replace, Settings, Web};
pub use value::{Processes, Seconds, Threads};
pub use workers::{RustWorker, WorkerOptions};

/// This process's environment, less what is not text.
pub fn variables() -> std::collections::HashMap<String, String> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect()
}

/// Why the settings cannot be used. The text names the place, the cause and the next step.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{place}: {cause}")]
    Setting { place: String, cause: String },
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Catalog(#[from] posse_catalog::CatalogError),
    #[error(transparent)]
    Group(#[from] posse_catalog::GroupError),
}

impl Error {
    fn at(place: impl ToString, cause: impl ToString) -> Self {
        Self::Setting { place: place.to_string(), cause: cause.to_string() }
    }
}
