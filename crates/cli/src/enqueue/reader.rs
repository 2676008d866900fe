//! From the text of a job to its push.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IsTerminal, Write};

use anyhow::{Context, anyhow, bail, ensure};
use posse_catalog::{closest, did_you_mean, text};
use posse_config::{Seconds, Settings};
use posse_job::{Job, NewJob, Timestamp, json_text};
use posse_protocol::hosted::JobClass;
use posse_protocol::runner::{Event, Order};
use posse_store::{Client, Prepared, with_class_options};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::input::Input;
use super::slips::Slips;
use super::values::{context_key, moment};
use crate::setup;
use crate::terminal::remark;

const KEYS: [&str; 8] = ["class", "args", "queue", "at", "in", "meta", "correlation_id", "retry"];
const BATCH_BYTES: usize = 64 << 10;
/// Any further classes in one input get no options of their own.
const MAX_CLASSES: usize = 10_000;

pub struct Reader {
    defaults: Job,
    classes: BTreeMap<String, JobClass>,
    client: Client,
    slips: Slips,
}

impl Reader {
    pub fn new(defaults: Job, settings: Settings) -> Self {
        Self { defaults, classes: BTreeMap::new(), client: Client::new(settings), slips: Slips::default() }
    }

    /// Pushes a job with these arguments.
    pub fn one(&mut self, args: &str) -> anyhow::Result<()> {
        ensure!(!args.starts_with('{'), "the arguments must be a JSON array; put a hash inside [ ]");
        let job = self.check(args)?;
        setup::block_on(async {
            self.learn([job.class()].into()).await?;
            self.push(vec![self.prepare(job)?]).await
        })
    }

    /// Checks every job on standard input, and then pushes them.
    pub fn bulk(&mut self) -> anyhow::Result<()> {
        ensure!(!io::stdin().is_terminal(), "name a class, or pipe jobs in as JSON Lines; see --help");
        let (max_bytes, has_class) = (self.client.settings().max_job_size, self.defaults.raw("class").is_some());
        let mut input = Input::read(max_bytes, has_class).context("nothing was enqueued")?;
        let mut names = BTreeSet::new();
        let mut check = |text: &str| {
            let job = self.check(text)?;
            if names.len() < MAX_CLASSES {
                names.insert(job.class());
            }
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
                    bytes = 0;
                    pushed += count;
                }
            }
            Ok(())
        })
    }

    /// Reads a job, and warns of any slip in it.
    fn check(&mut self, json: &str) -> anyhow::Result<NewJob> {
        let job = self.read(json)?;
        self.slips.look_at(&job);
        Ok(job.try_into()?)
    }

    /// Finds the options of these classes: in the record that pools keep, or else by loading the app.
    async fn learn(&mut self, mut names: BTreeSet<String>) -> anyhow::Result<()> {
        let settings = self.client.settings();
        names.retain(|name| !settings.workers.get(name).is_some_and(|options| options.is_native()));
        for name in &names {
            self.classes.extend(self.client.job_class(name).await?.map(|class| (name.clone(), class)));
        }
        let catalog = &settings.router.catalog;
        let classes = Vec::from_iter(names.iter().filter(|name| !self.classes.contains_key(*name)).cloned());
        let mut is_told_all = false;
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
        let is_unknown = |name: &&String| !self.classes.contains_key(*name) && catalog.find(name).is_none();
        for name in names.iter().filter(is_unknown).filter(|_| is_told_all || listed().next().is_some()) {
            self.slips.warn(name, || {
                let advice = did_you_mean(name, listed());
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
