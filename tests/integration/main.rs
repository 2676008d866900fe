//! The real binary, on a real Redis, running jobs with real Sidekiq. There is one test binary, to keep builds short.

mod support;

mod enqueue;
mod jobs;
mod logs;
mod migrate;
mod payloads;
mod selectors;
mod settings;
mod supervision;
