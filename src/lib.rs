//! Posse as a library: enqueue Sidekiq jobs from Rust.
//!
//! ```no_run
//! # async fn example() -> Result<(), posse::Error> {
//! let client = posse::Client::builder().config("/etc/posse/posse.rb").build()?;
//! let job = posse::NewJob::new("ImportWorker", (42, "full"))?.meta("user", "ann");
//! println!("{}", client.enqueue(job).await?.jid);
//! # Ok(()) }
//! ```

#![warn(missing_docs)]

mod client;

pub use client::{Client, ClientBuilder, SettingsError};
pub use posse_job::{InvalidJob, NewJob, limiter::Oversize};
pub use posse_store::{EnqueueError, Enqueued};

/// Any error. `?` turns every other error into it.
pub type Error = Box<dyn std::error::Error + Send + Sync>;
