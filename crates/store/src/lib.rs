//! Every Redis command and script. Nothing else in Posse knows a key's name.
//!
//! - [`Store`] is a connection that mends itself. Its methods are grouped by file: `beat`, `recovery`, `due`,
//!   `survey`, `processes`, `sieve`.
//! - [`Client`] enqueues.
//! - [`Holder`] takes and settles the jobs of one pool, and is the heart of the guarantees.
//! - [`Transfer`] moves one job between two [`Place`]s in one step.

mod beat;
mod client;
mod due;
mod error;
mod gitlab_fetcher;
mod holder;
mod keys;
mod link;
mod processes;
mod recovery;
mod reply;
mod script;
mod sieve;
mod survey;
mod tls;
mod transfer;

pub use beat::{Beat, Pulse, Work};
pub use client::{Client, EnqueueError, Enqueued, Prepared};
pub use due::Due;
pub use error::Error;
pub use gitlab_fetcher::WorkingList;
pub use holder::{Exchange, Holder, JobId, Payload, Source, Take, Taken, Traded};
pub use keys::{Identity, Set};
pub use link::{Server, Store};
pub use processes::{Process, Running};
pub use recovery::{Death, Orphan};
pub use sieve::{Location, Sieve, Stored};
pub use survey::{Overview, QueueState};
pub use tls::provider as tls_provider;
pub use transfer::{DeadLimits, Moved, Origin, Place, Put, Transfer};
