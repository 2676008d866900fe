//! The real binary, on a real Redis, running jobs with real Sidekiq. There is one test binary, to keep builds short.

mod support;

mod chaos;
mod crashes;
mod cron;
mod differential;
mod enqueue;
mod failover;
mod flow;
mod gem;
mod hosting;
mod jobs;
mod limits;
mod log_files;
mod logs;
mod migrate;
mod monitoring;
mod operator;
mod payloads;
mod preload;
mod rails;
mod redis_faults;
mod restarts;
mod selectors;
mod settings;
mod supervision;
mod systemd;
mod unique;
mod upgrade;
mod web_ui;
mod workers;
