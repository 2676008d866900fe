//! `posse enqueue`

mod input;
mod reader;
mod slips;
mod values;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use clap::Args;
use posse_config::Seconds;
use posse_job::{Job, Timestamp};

use self::reader::Reader;
use self::values::{context_key, moment};
use crate::common::{Common, Found};
use crate::connect;
use crate::setup;

/// Enqueue a job, or many from standard input, and print each jid
#[derive(Args)]
#[command(after_help = r#"Examples:
  posse enqueue ImportWorker '[42, "full"]' --meta user=ann
  posse enqueue TidyWorker --in 2h
  seq 100 | sed 's/.*/[&]/' | posse enqueue ImportWorker -
  echo '{"class": "ImportWorker", "args": [42], "in": 60, "meta": {"user": "ann"}}' | posse enqueue

Each line of input is an array of arguments, or an object with any of class, args, queue, at, in, meta,
correlation_id and Sidekiq's options. Flags give the defaults. One JSON array of those will do too.
If any job is bad, nothing is enqueued.
A job gets its class's own options, as a running daemon has recorded them or as the app gives them.
For a job that is deduplicated, the jid is its twin's."#)]
pub struct Enqueue {
    /// The job's class; without it, jobs are read from standard input
    class: Option<String>,
    /// The arguments as a JSON array, or - to read jobs from standard input
    #[arg(value_name = "ARGS_JSON")]
    args: Option<String>,
    /// Use this queue, whatever the routing rules say
    #[arg(long)]
    queue: Option<String>,
    /// Run it after this long: seconds, or a time such as 30m
    #[arg(long = "in", value_name = "TIME", conflicts_with = "at")]
    delay: Option<Seconds>,
    /// Run it at this time: 2030-01-31T09:00:00Z, or seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = moment)]
    at: Option<Timestamp>,
    /// Add meta.KEY to its context, or set its correlation_id; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    meta: Vec<(String, String)>,
    #[command(flatten)]
    common: Common,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .filter(|(key, _)| !key.is_empty())
        .map(|(key, value)| (context_key(key), value.into()))
        .ok_or("expected KEY=VALUE")
}

impl Enqueue {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let class = self.class.as_deref().filter(|class| *class != "-");
        let defaults = self.defaults(class);
        let Found { settings, is_named } = self.common.find()?;
        // A script that names its Redis gets nothing but jids.
        let announced = (!is_named || io::stderr().is_terminal()).then(|| settings.redis.clone());
        let mut reader = Reader::new(defaults, settings);
        // For the lines about jobs that are deduplicated.
        let log = posse_log::Output::start(|lines| _ = io::stderr().write_all(lines));
        posse_log::install(log.clone());
        match self.args.as_deref().unwrap_or("[]") {
            args if class.is_some() && args != "-" => reader.one(args.trim())?,
            _ => reader.bulk()?,
        }
        if let Some(redis) = announced {
            connect::name_redis(&redis, setup::block_on(connect::has_daemon(&redis)).unwrap_or(true));
        }
        log.flush(std::time::Duration::from_secs(5));
        Ok(ExitCode::SUCCESS)
    }

    /// What the flags give every job that does not say otherwise.
    fn defaults(&self, class: Option<&str>) -> Job {
        let empty = Job::empty();
        let mut edit = empty.edit();
        if let Some(at) = self.at.or(self.delay.map(|delay| Timestamp::now() + delay.0)) {
            edit = edit.set_time("at", at);
        }
        if let Some(class) = class {
            edit = edit.set("class", class);
        }
        if let Some(queue) = &self.queue {
            edit = edit.set("queue", queue.as_str());
        }
        self.meta.iter().fold(edit, |edit, (key, value)| edit.set(key, value.as_str())).finish()
    }
}
