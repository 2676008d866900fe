//! From flags, the environment and `gitlab.rb` to one resolved [`Settings`].
//!
//! - [`Flags`] is the command line as typed.
//! - [`resolve`] ranks the sources: flag, environment, file, default. It notes each value's [`Origin`].
//! - [`Redis`] says where a Redis is, and never prints its passwords.

mod flags;
mod layers;
mod logging;
mod redis;
mod resolve;
mod settings;
mod value;

pub use flags::{AppFlags, DaemonFlags, Flags, RedisFlags};
pub use layers::{Origin, Source};
pub use logging::{Format, Level};
pub use redis::{Address, Host, Pem, Redis, RedisOptions, Secret, Tls};
pub use resolve::{Resolved, resolve};
pub use settings::{App, Concurrency, Settings};
pub use value::Seconds;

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
