//! Posse as a library: write workers in Rust, and enqueue Sidekiq jobs from it.
//!
//! # Workers
//!
//! A program that registers [`Worker`]s with a [`Daemon`] is the whole `posse` command line. It can still host a Ruby
//! app, so one class can move to Rust while its callers stay as they are.
//!
//! ```no_run
//! use posse::{Context, Daemon, Error, Urgency, Worker};
//!
//! struct Greet;
//!
//! impl Worker for Greet {
//!     const CLASS: &str = "GreetWorker";
//!     const URGENCY: Urgency = Urgency::High;
//!     type Args = (String, u32);
//!
//!     async fn perform(&self, (name, times): Self::Args, job: &Context) -> Result<(), Error> {
//!         job.log(format!("Hello, {name}! ").repeat(times as usize));
//!         Ok(())
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     Daemon::new().register(Greet).main()
//! }
//! ```
//!
//! # Enqueuing
//!
//! A [`NewJob`]'s arguments are anything that serializes as a JSON array.
//!
//! ```
//! assert!(posse::NewJob::new("GreetWorker", ("Ann", 2)).is_ok());
//! assert!(posse::NewJob::new("GreetWorker", "Ann").is_err());
//! ```
//!
//! A worker enqueues with [`Context::enqueue`], and any other program with a [`Client`].
//!
//! ```no_run
//! # async fn example() -> Result<(), posse::Error> {
//! let client = posse::Client::builder().config("/etc/posse/posse.rb").build()?;
//! let job = posse::NewJob::new("GreetWorker", ("Ann", 2))?.meta("user", "ann");
//! println!("{}", client.enqueue(job).await?.jid);
//! # Ok(()) }
//! ```

#![warn(missing_docs)]

mod client;
mod daemon;

pub use client::{Client, ClientBuilder, SettingsError};
pub use daemon::Daemon;
pub use posse_job::{InvalidJob, NewJob, limiter::Oversize};
pub use posse_runner::native::{Cancelled, Context, Error, ResourceBoundary, Urgency, Worker};
pub use posse_store::{EnqueueError, Enqueued};
