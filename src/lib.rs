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
//!
//! # Batches
//!
//! ```no_run
//! use posse::{BatchEvent, NewBatch, NewJob};
//!
//! # async fn example(client: posse::Client) -> Result<(), posse::Error> {
//! let report = NewJob::new("ReportWorker", (42,))?;
//! let mut batch = client.new_batch(NewBatch::new().description("Import").on(BatchEvent::Success, report))?;
//! for row in 0..1_000_000 {
//!     batch.add(NewJob::new("RowWorker", (row,))?).await?;
//! }
//! let bid = batch.close().await?;
//! println!("{} to go", client.batch_status(&bid).await?.pending);
//! # Ok(()) }
//! ```

#![warn(missing_docs)]

mod client;
mod daemon;

pub use client::{Client, ClientBuilder, SettingsError};
pub use daemon::Daemon;
pub use posse_job::batch::BatchEvent;
pub use posse_job::limiter::Oversize;
pub use posse_job::{InvalidJob, NewJob};
pub use posse_runner::native::{Cancelled, Context, Error, ResourceBoundary, Urgency, Worker};
pub use posse_store::{Batch, BatchError, BatchStatus, EnqueueError, Enqueued, NewBatch};
