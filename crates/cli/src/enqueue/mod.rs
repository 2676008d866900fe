//! `posse enqueue`

mod input;
mod slips;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use posse_catalog::{closest, text};
use posse_config::Seconds;
use posse_job::{Job, NewJob, Timestamp, json_text};
use posse_protocol::hosted::JobClass;
use posse_protocol::runner::{Event, Order};
use posse_store::{Client, Prepared, with_class_options};
use serde_json::{Map, Value, value::RawValue};

use self::{input::Input, slips::Slips};
use crate::common::{self, Common, Found};
use crate::setup;
use crate::terminal::remark;

const KEYS: [&str; 8] = ["class", "args", "queue", "at", "in", "meta", "correlation_id", "retry"];
const BATCH_BYTES: usize = 64 << 10;
/// Any further classes in one input get no options of their own.
const MAX_CLASSES: usize = 10_000;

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

fn moment(text: &str) -> Result<Timestamp, &'static str> {
    let written = || {
        text.parse::<jiff::Timestamp>().ok().and_then(|time| Timestamp::from_number(time.as_microsecond() as f64 / 1e6))
    };
    text.parse()
        .ok()
        .and_then(Timestamp::from_number)
        .or_else(written)
        .ok_or("expected seconds since 1970, or a time with its offset such as 2030-01-31T09:00:00Z")
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .filter(|(key, _)| !key.is_empty())
        .map(|(key, value)| (context_key(key), value.into()))
        .ok_or("expected KEY=VALUE")
}

fn context_key(name: &str) -> String {
    if name == "correlation_id" || name.starts_with("meta.") { name.to_owned() } else { format!("meta.{name}") }
}

impl Enqueue {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let (class, defaults) = (self.class.as_deref().filter(|class| *class != "-"), Job::empty());
        let texts = [("class", class), ("queue", self.queue.as_deref())]
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)));
        let texts = texts.chain(self.meta.iter().map(|(key, value)| (key.as_str(), value.as_str())));
        let at = self.at.or(self.delay.map(|delay| Timestamp::now() + delay.0));
        let edit = at.into_iter().fold(defaults.edit(), |edit, at| edit.set_time("at", at));
        let defaults = texts.fold(edit, |edit, (key, value)| edit.set(key, value)).finish();

        let Found { settings, is_named } = self.common.find()?;
        // A script that names its Redis gets nothing but jids.
        let announced = (!is_named || io::stderr().is_terminal()).then(|| settings.redis.clone());
        let mut reader =
            Reader { defaults, classes: BTreeMap::new(), client: Client::new(settings), slips: Slips::default() };
        // For the lines about jobs that are deduplicated.
        let log = posse_log::Output::start(|lines| _ = io::stderr().write_all(lines));
        posse_log::install(log.clone());
        match self.args.as_deref().unwrap_or("[]") {
            args if class.is_some() && args != "-" => {
                ensure!(
                    !args.trim_start().starts_with('{'),
                    "the arguments must be a JSON array; put a hash inside [ ]"
                );
                let job = reader.read(args.trim())?;
                reader.slips.look_at(&job);
                let job = NewJob::try_from(job)?;
                setup::block_on(async {
                    reader.learn([job.class()].into()).await?;
                    reader.push(vec![reader.prepare(job)?]).await
                })?;
            }
            _ => reader.bulk()?,
        }
        if let Some(redis) = announced {
            common::name_redis(&redis, setup::block_on(common::has_daemon(&redis)).unwrap_or(true));
        }
        log.flush(std::time::Duration::from_secs(5));
        Ok(ExitCode::SUCCESS)
    }
}

struct Reader {
    defaults: Job,
    classes: BTreeMap<String, JobClass>,
    client: Client,
    slips: Slips,
}

impl Reader {
    /// Checks every job and then pushes them.
    fn bulk(&mut self) -> anyhow::Result<()> {
        ensure!(!io::stdin().is_terminal(), "name a class, or pipe jobs in as JSON Lines; see --help");
        let (max_bytes, has_class) = (self.client.settings().max_job_size, self.defaults.raw("class").is_some());
        let mut input = Input::read(max_bytes, has_class).context("nothing was enqueued")?;
        let mut names = BTreeSet::new();
        let mut check = |text: &str| {
            let job = self.read(text)?;
            self.slips.look_at(&job);
            let job = NewJob::try_from(job)?;
            names.extend((names.len() < MAX_CLASSES).then(|| job.class()));
            self.prepare(job).map(drop)
        };
        let checked = input.lines()?.try_for_each(|line| line.and_then(|(place, text)| check(&text).context(place)));
        checked.context("nothing was enqueued")?;
        setup::block_on(async {
            self.learn(names).await.context("nothing was enqueued")?;
            let (mut batch, mut bytes, mut pushed) = (Vec::new(), 0, 0);
            let mut lines = input.lines()?.peekable();
            while let Some((place, text)) = lines.next().transpose()? {
                batch.push(self.prepare(self.read(&text)?.try_into()?).context(place)?);
                bytes += text.len() + 200;
                if bytes >= BATCH_BYTES || lines.peek().is_none() {
                    let count = batch.len();
                    self.push(std::mem::take(&mut batch))
                        .await
                        .with_context(|| format!("stopped after {pushed} jobs"))?;
                    (bytes, pushed) = (0, pushed + count);
                }
            }
            Ok(())
        })
    }

    /// Finds the options of these classes: in the record that pools keep, or else by loading the app.
    async fn learn(&mut self, mut names: BTreeSet<String>) -> anyhow::Result<()> {
        let settings = self.client.settings();
        names.retain(|name| !settings.workers.get(name).is_some_and(|options| options.is_native()));
        for name in &names {
            self.classes.extend(self.client.job_class(name).await?.map(|class| (name.clone(), class)));
        }
        let catalog = &settings.router.catalog;
        let (mut is_told_all, classes) =
            (false, Vec::from_iter(names.iter().filter(|name| !self.classes.contains_key(*name)).cloned()));
        if let Some(app) = settings.app.as_ref().filter(|_| !classes.is_empty()) {
            let order = |arguments| Order::Describe { arguments, classes };
            match crate::app::ask(app, &settings.environment, &settings.variables, order).await {
                Ok(Event::Booted(hosted)) => {
                    self.classes.extend(hosted.classes);
                    is_told_all = true;
                }
                Ok(_) => {}
                Err(error) => remark(format_args!(
                    "warning: the class's own options are not known, as {}",
                    error.to_string().lines().next().unwrap_or_default()
                )),
            }
        }
        let listed = || catalog.entries().iter().filter_map(|entry| entry.worker_name.as_deref());
        let is_stranger = |name: &&String| !self.classes.contains_key(*name) && catalog.find(name).is_none();
        for name in names.iter().filter(is_stranger).filter(|_| is_told_all || listed().next().is_some()) {
            self.slips.warn(name, || {
                let advice =
                    closest(name, listed()).map(|meant| format!("; did you mean {meant}?")).unwrap_or_default();
                format!("{name:.200} is not in the {}{advice}", if is_told_all { "app" } else { "catalogue" })
            });
        }
        Ok(())
    }

    /// `json` is an array of arguments or a whole job.
    fn read(&self, json: &str) -> anyhow::Result<Job> {
        let curly = if json.contains(text::CURLY_QUOTES) {
            "; it has curly quotes, which JSON does not allow as quotes"
        } else {
            ""
        };
        let given = match json.starts_with('{') {
            true => Job::parse(json.as_bytes()).map_err(|unreadable| anyhow!("{unreadable}{curly}"))?,
            false => {
                let args: &RawValue = serde_json::from_str(json)
                    .map_err(|error| anyhow!("the arguments are not JSON: {error}{curly}"))?;
                Job::empty().edit().set_raw("args", args.get()).finish()
            }
        };
        ensure!(given.members().len() <= 1000, "it has more than 1000 keys");
        let meta: Map<String, Value> =
            given.raw("meta").map_or(Ok(Map::new()), serde_json::from_str).ok().context("meta must be an object")?;
        let meta: Vec<_> = meta.into_iter().map(|(name, value)| (context_key(&name), value)).collect();
        let mut edit = meta.iter().fold(self.defaults.edit(), |edit, (key, value)| edit.set(key, value.clone()));
        for (key, raw) in given.members() {
            let text = || json_text(raw).unwrap_or(raw.into());
            edit = match (key, closest(key, KEYS)) {
                ("meta", _) => edit,
                ("at", _) => edit.set_time("at", moment(&text()).map_err(|cause| anyhow!("at: {cause}"))?),
                ("in", _) => edit.set_time(
                    "at",
                    Timestamp::now() + text().parse::<Seconds>().map_err(|cause| anyhow!("in: {cause}"))?.0,
                ),
                (_, Some(meant)) if meant != key && key.len() > 2 => {
                    bail!("unknown key {key:?}; did you mean {meant:?}?")
                }
                _ => edit.set_raw(key, raw),
            };
        }
        Ok(edit.finish())
    }

    fn prepare(&self, job: NewJob) -> anyhow::Result<Prepared> {
        let job = match self.classes.get(&job.class()) {
            Some(class) => with_class_options(job, class, &self.client.settings().router)?,
            None => job,
        };
        Ok(self.client.prepare(job)?)
    }

    async fn push(&self, jobs: Vec<Prepared>) -> anyhow::Result<()> {
        let mut jids = String::new();
        for enqueued in self.client.push(jobs).await? {
            enqueued.oversize.iter().for_each(|oversize| remark(format_args!("warning: {oversize}")));
            jids.extend([&text::printable(enqueued.duplicate_of.as_ref().unwrap_or(&enqueued.jid)), "\n"]);
        }
        // A reader who has seen enough jids must not stop the rest from being enqueued.
        _ = io::stdout().write_all(jids.as_bytes());
        Ok(())
    }
}
