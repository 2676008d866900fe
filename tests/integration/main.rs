//! The real binary, on a real Redis, running jobs with real Sidekiq. There is one test binary, to keep builds short.

mod support;

mod app_logs;
mod chaos;
mod class_options;
mod crashes;
mod cron;
mod deploys;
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
mod one_process;
mod operator;
mod patches;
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
