//! Every Redis command and script. No other crate of the daemon knows a key's name.
//!
//! - [`Store`] has the commands, grouped by file. They travel over a [`Link`]: a real [`Connection`], or the
//!   simulator's.
//! - The scripts are in `lua/`, which has a README. `linker` joins them, and `reply` decodes what they answer.
//! - `ruby` packs what runners and the gem need of all this into one Ruby file.
//! - [`Holder`] takes and settles the jobs of one pool, and is the heart of the guarantees.
//! - [`Transfer`] moves one job between two places in one step, and [`Client`] enqueues with it.
//! - `beat` and `recovery` keep leases, and return the jobs of pools that have lost theirs.
//! - `survey`, `walk` and [`Editor`] are for operators: they count, show and change the jobs in each [`Location`].

mod app;
mod batches;
mod beat;
mod cancel;
mod class_options;
mod client;
mod connect;
mod connection;
mod controls;
mod daemons;
mod demand;
mod due;
mod edit;
mod error;
mod exchange;
mod gitlab_fetcher;
mod history;
mod holder;
mod keys;
mod lanes;
mod link;
mod linker;
mod location;
mod moves;
mod old_waitlists;
mod one_move;
mod processes;
mod recovery;
mod rehearsal;
mod release;
mod reply;
mod ruby;
mod script;
mod server;
mod store;
mod survey;
mod takes;
mod ticks;
mod transfer;
mod walk;

pub use batches::{Additions, Batch, BatchError, BatchMark, BatchStatus, NewBatch, Stub};
pub use beat::Profile;
pub use cancel::CANCELLATION_LASTS;
pub use class_options::{recurring_job, with_class_options};
pub use client::{Client, EnqueueError, Enqueued, Prepared};
pub use connect::tls::provider as tls_provider;
pub use connection::Connection;
pub use controls::{Change, Limited};
pub use demand::{Demand, Demands};
pub use edit::{Edit, Editor};
pub use gitlab_fetcher::WorkingList;
pub use history::{ClassRuns, Point, SPANS, Work};
pub use holder::Holder;
pub use keys::{source_of, starts as starts_key};
pub use lanes::{LaneState, Lanes};
pub use link::Link;
pub use linker::{code_of as lua_code_of, link as link_lua};
pub use location::{Location, Scope, Stored};
pub use one_move::Origin;
pub use posse_protocol::StoreError as Error;
pub use processes::{Birth, Process, Running, Waiting};
pub use recovery::Death;
pub use release::Returned;
pub use reply::Reply;
pub use ruby::ruby_library;
pub use server::Server;
pub use store::Store;
pub use survey::{Overview, QueueState};
pub use takes::CROWDED_FROM;
pub use ticks::{LastTick, MAX_SKEW};
pub use transfer::{Transfer, log_dropped};
