//! Why the daemon cannot start.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot write to {0}: {1}")]
    Write(PathBuf, io::Error),
    #[error("--embedded-redis: {0}")]
    Embedded(String),
    #[error("cannot serve {what} on {address}: {cause}")]
    Serve { what: &'static str, address: String, cause: String },
    #[error(transparent)]
    Io(#[from] io::Error),
}
