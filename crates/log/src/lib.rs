//! The log: one JSON object a line, with GitLab's field names.
//!
//! Pools and the supervisor each write to an [`Output`]. The daemon's own lines come through `tracing`; job lines,
//! of which there are two for every job, are written directly.

mod app;
mod arguments;
mod fields;
mod job;
mod layer;
mod level;
mod line;
mod output;
mod redact;

pub use arguments::filter_arguments;
pub use job::{End, JobLines, JobLog};
pub use layer::{at, failure, install, loading};
pub use level::set_level;
pub use output::{Output, loss_notice};
pub use redact::{LineRedactor, holds_arguments, redact, redact_value};
