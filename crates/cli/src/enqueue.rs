//! `posse enqueue`

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Seek, Write};
use std::{fs::File, process::ExitCode};

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use posse_catalog::{closest, text};
use posse_config::Seconds;
use posse_job::{Job, NewJob, Timestamp, json_text};
use posse_protocol::hosted::JobClass;
use posse_protocol::runner::{Event, Order};
use posse_store::{Client, Prepared, with_class_options};
use serde_json::{Map, Value, value::RawValue};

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
correlation_id and Sidekiq's options. Flags give the defaults. If any line is bad, nothing is enqueued.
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
        let mut reader = Reader { defaults, classes: BTreeMap::new(), client: Client::new(settings) };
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
}

impl Reader {
    /// Checks every line and then pushes them. The input waits in a file meanwhile, so memory stays flat.
    fn bulk(&mut self) -> anyhow::Result<()> {
        ensure!(!io::stdin().is_terminal(), "name a class, or pipe jobs in as JSON Lines; see --help");
        let mut input = spool().context("cannot copy the input to a temporary file")?;
        let mut names = BTreeSet::new();
        let note_class = |job: NewJob| {
            names.extend((names.len() < MAX_CLASSES).then(|| job.class()));
            self.prepare(job).map(drop)
        };
        self.jobs(&input, note_class).try_for_each(|job| job.map(drop)).context("nothing was enqueued")?;
        input.rewind()?;
        setup::block_on(async {
            self.learn(names).await.context("nothing was enqueued")?;
            let (mut batch, mut bytes, mut pushed) = (Vec::new(), 0, 0);
            let mut jobs = self.jobs(&input, |job| self.prepare(job)).peekable();
            while let Some((job, size)) = jobs.next().transpose()? {
                batch.push(job);
                bytes += size + 200;
                if bytes >= BATCH_BYTES || jobs.peek().is_none() {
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
        let classes = Vec::from_iter(names.into_iter().filter(|name| !self.classes.contains_key(name)));
        let Some(app) = settings.app.as_ref().filter(|_| !classes.is_empty()) else { return Ok(()) };
        let order = |arguments| Order::Describe { arguments, classes };
        match crate::app::ask(app, &settings.environment, &settings.variables, order).await {
            Ok(Event::Booted(hosted)) => self.classes.extend(hosted.classes),
            Ok(_) => {}
            Err(error) => {
                let cause = error.to_string();
                remark(format_args!(
                    "warning: the class's own options are not known, as {}",
                    cause.lines().next().unwrap_or_default()
                ));
            }
        }
        Ok(())
    }

    /// What `take` makes of each line's job, with the line's size.
    fn jobs<T>(
        &self,
        input: &File,
        mut take: impl FnMut(NewJob) -> anyhow::Result<T>,
    ) -> impl Iterator<Item = anyhow::Result<(T, usize)>> {
        let max_line = self.client.settings().max_job_size;
        let mut input = BufReader::new(input);
        let lines = std::iter::from_fn(move || {
            let mut line = Vec::new();
            let read = (&mut input).take(max_line as u64 + 1).read_until(b'\n', &mut line);
            read.map(|count| (count > 0).then_some(line)).transpose()
        });
        let mut job = move |line: io::Result<Vec<u8>>| {
            let line = line?;
            ensure!(line.len() <= max_line, "it is longer than the limit of {} MiB", max_line >> 20);
            let text = str::from_utf8(&line).context("it is not UTF-8")?.trim_start_matches('\u{FEFF}').trim();
            (!text.is_empty()).then(|| Ok((take(self.read(text)?)?, text.len()))).transpose()
        };
        lines.zip(1..).filter_map(move |(line, number)| job(line).with_context(|| format!("line {number}")).transpose())
    }

    /// `json` is an array of arguments or a whole job.
    fn read(&self, json: &str) -> anyhow::Result<NewJob> {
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
        Ok(NewJob::try_from(edit.finish())?)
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

/// Standard input as UTF-8, in a file without a name.
fn spool() -> io::Result<File> {
    let (mut file, mut input) = (tempfile::tempfile()?, io::stdin().lock());
    if matches!(input.fill_buf()?, [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [_, 0, ..] | [0, _, ..]) {
        let mut bytes = Vec::new();
        input.read_to_end(&mut bytes)?;
        file.write_all(text::decode(&bytes).as_bytes())?;
    } else {
        io::copy(&mut input, &mut file)?;
    }
    file.rewind().map(|()| file)
}
