//! Which queues exist, which of them a pool works, and where a class's jobs go.
//!
//! - [`Catalog`] reads `all_queues.yml` into [`Entry`] values.
//! - [`Query`] is GitLab's worker matching query over those entries.
//! - [`Router`] applies routing rules, which pair a query with a queue.
//! - [`Selection`] turns the groups of a command line into [`Group`]s of weighted queues.
//! - [`text`] reads the files that people edit, however their editor saved them, and [`yaml`] parses them.

mod catalog;
mod entry;
mod group;
mod name;
mod query;
mod routing;
pub mod text;
mod written;
pub mod yaml;

pub use catalog::{Catalog, CatalogError};
pub use entry::Entry;
pub use group::{Group, GroupError, Selection};
pub use name::{QueueName, closest, did_you_mean, snake_case};
pub use query::{Query, QueryError};
pub use routing::{Reason, Route, Router, Rule};
