//! The catalogue, the routing rules, the groups and their threads.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use posse_catalog::{Catalog, Entry, Group, QueueName, Router, Rule, Selection};
use serde_json::Value;

use crate::layers::{Layers, Source};
use crate::value::Setting;
use crate::{App, Concurrency, DaemonFlags, Error, Processes, RustWorker, Threads};

/// More pools than this are a slip, and would exhaust the host.
const MAX_GROUPS: usize = 1000;

impl Layers<'_> {
    pub(super) fn router(
        &mut self,
        catalog: Vec<PathBuf>,
        app: Option<&App>,
        rust_workers: &[RustWorker],
    ) -> Result<Router, Error> {
        let root = app.map_or(Path::new("."), |app| &app.require);
        let mut usual = Catalog::gitlab_files(root, |name| matches!(self.variable(name), Some("true" | "1")));
        if usual.is_empty() {
            usual.extend([root.join("all_queues.yml"), "all_queues.yml".into()].into_iter().find(|path| path.exists()));
        }
        let paths =
            self.pick_or("catalog", Some(catalog).filter(|paths| !paths.is_empty()), &["posse['catalog']"], usual)?;
        let listed = Catalog::load(&paths, &mut self.warnings)?;
        // A class that has moved to Rust keeps the queue that its callers know.
        let is_unlisted = |entry: &&Entry| entry.worker_name.as_ref().is_some_and(|class| listed.find(class).is_none());
        let unlisted = rust_workers.iter().map(|worker| &worker.entry).filter(is_unlisted);
        let catalog: Catalog = listed.entries().iter().chain(unlisted).cloned().collect();
        let mut rules: Vec<Rule> = self.pick_or("routing_rules", None, &["sidekiq['routing_rules']"], Vec::new())?;
        for (rule, number) in rules.iter().zip(1..).filter(|_| !catalog.entries().is_empty()) {
            self.warnings.extend(
                rule.query.warnings(&catalog).iter().map(|warning| format!("routing rule {number}: {warning}")),
            );
        }
        // From that version on, GitLab itself puts this rule in the place of none.
        if let Some(major @ 16..) = super::gitlab::version(root).filter(|_| rules.is_empty()) {
            rules.extend(Rule::read(&serde_json::json!(["*", QueueName::DEFAULT])));
            self.record("routing_rules", rules.show(), &Source::File(format!("GitLab {major}'s default")));
            self.has_default_rules = true;
        }
        let is_former = |queue: &QueueName| !rules.iter().any(|rule| rule.queue.as_ref() == Some(queue));
        let former_queues =
            Vec::from_iter(self.applied_rules.drain(..).filter_map(|rule| rule.queue).filter(is_former));
        if !former_queues.is_empty() {
            self.warnings.push(format!(
                "gitlab.yml still routes jobs to {}, and the settings file does not; GitLab follows it until a reconfigure",
                former_queues.join(", ")
            ));
        }
        Ok(Router { catalog, rules, former_queues })
    }

    pub(super) fn groups(&mut self, flags: &DaemonFlags, router: &Router) -> Result<Vec<Group>, Error> {
        let typed = Some(flags.groups.clone()).filter(|groups| !groups.is_empty());
        // Sidekiq's -q replaces the file's groups too.
        let typed = typed.or((!flags.sidekiq_queues.is_empty()).then(Vec::new));
        let sources = self.pick("queue_groups", typed, &["sidekiq['queue_groups']"])?.unwrap_or_default();
        self.require(
            "queue_groups",
            sources.len() <= MAX_GROUPS,
            &format!("has more than the limit of {MAX_GROUPS} groups"),
        )?;
        let selector = ["sidekiq['queue_selector']", "sidekiq['experimental_queue_selector']"];
        let selection = Selection {
            queue_selector: self.pick_or("queue_selector", flags.queue_selector.then_some(true), &selector, false)?,
            negate: self.pick_or("negate", flags.negate.then_some(true), &["sidekiq['negate']"], false)?,
        };
        let (mut groups, earlier_warnings) = (Vec::new(), self.warnings.len());
        for source in &sources {
            let mut group = match selection.resolve(source, router, &mut self.warnings) {
                Ok(group) => group,
                Err(error) => {
                    self.require("queue_groups", !flags.groups.is_empty(), &format!("cannot be used: {error}"))?;
                    return Err(error.into());
                }
            };
            // As in sidekiq-cluster, since every job is in one of these then.
            for queue in [QueueName::DEFAULT, QueueName::MAILERS].map(QueueName::from) {
                if self.has_default_rules && !group.queues.contains(&queue) {
                    group.queues.push(queue);
                }
            }
            if group.queues.is_empty() {
                self.warnings.push(format!("the group {source:?} selects no queue, so it gets no pool"));
            } else {
                groups.push(group);
            }
        }
        if groups.is_empty() && (selection.negate || !sources.is_empty()) {
            let why =
                String::from_iter(self.warnings[earlier_warnings..].iter().map(|warning| format!("\n  {warning}")));
            return Err(Error::Usage(format!("No queues found, you must select at least one queue{why}")));
        }
        Ok(groups)
    }

    pub(super) fn processes(&mut self, flag: Option<Processes>, groups: usize) -> Result<usize, Error> {
        let count =
            match self.pick_or("processes", flag, &["posse['processes']"], Processes::Fixed(NonZeroUsize::MIN))? {
                Processes::Fixed(count) => count.get(),
                // It takes the cgroup's quota into account, and rounds that down.
                Processes::Auto => (std::thread::available_parallelism().map_or(1, NonZeroUsize::get) / groups).max(1),
            };
        self.require(
            "processes",
            count.saturating_mul(groups) <= MAX_GROUPS,
            &format!("gives over {MAX_GROUPS} pools"),
        )?;
        Ok(count)
    }

    pub(super) fn concurrency(&mut self, flags: &DaemonFlags) -> Result<Concurrency, Error> {
        let chosen = self.pick("concurrency", flags.concurrency, &["sidekiq['concurrency']"])?;
        let max = self.pick("max_concurrency", flags.max_concurrency, &["sidekiq['max_concurrency']"])?;
        let min = self.pick("min_concurrency", flags.min_concurrency, &["sidekiq['min_concurrency']"])?;
        let fixed = if let Some(Threads::Fixed(threads)) = chosen { Some(threads) } else { None };
        let is_auto = chosen == Some(Threads::Auto);
        let most = max.filter(|_| is_auto);
        for (name, threads) in [("concurrency", fixed), ("min_concurrency", min), ("max_concurrency", most)] {
            self.require(name, threads <= Some(Concurrency::MAX), "must be at most 10000")?;
        }
        if is_auto {
            let (min, max) = (min.filter(|min| *min > 0), max.filter(|max| *max > 0));
            self.require("min_concurrency", max.is_none() || min <= max, "must be at most max_concurrency")?;
            let max = max.unwrap_or(Concurrency::AUTO_MAX.max(min.unwrap_or(0)));
            return Ok(Concurrency::Auto { min: min.unwrap_or(Concurrency::AUTO_MIN.min(max)), max });
        }
        let formula_is_typed = flags.concurrency.is_none() && flags.max_concurrency.or(flags.min_concurrency).is_some();
        Ok(match (fixed, max.or(min)) {
            (Some(threads @ 1..), _) if !formula_is_typed => Concurrency::Fixed(threads),
            (_, None) => Concurrency::Unset,
            _ => Concurrency::PerQueue { min: min.unwrap_or(0), max: max.unwrap_or(Concurrency::DEFAULT) },
        })
    }
}

impl Setting for Rule {
    fn read(value: &Value) -> Result<Self, String> {
        const SHAPE: &str =
            "a routing rule is [query, queue] or [query, queue, shard], and the rules are a list of those";
        let name = |value: &Value| match value {
            Value::Null => Ok(None),
            Value::String(name) if name.trim().contains(|c: char| c.is_whitespace() || c == ',') => {
                Err("a rule names one queue, without spaces or commas")
            }
            Value::String(name) => Ok(Some(name.trim().to_owned()).filter(|name| !name.is_empty())),
            _ => Err(SHAPE),
        };
        let Some([Value::String(query), queue, shard @ ..]) =
            value.as_array().map(Vec::as_slice).filter(|rule| rule.len() <= 3)
        else {
            return Err(SHAPE.into());
        };
        Ok(Self {
            query: query.parse().map_err(|error: posse_catalog::QueryError| error.to_string())?,
            queue: name(queue)?.as_deref().map(Into::into),
            shard: name(shard.first().unwrap_or_default())?.filter(|shard| shard != crate::Settings::MAIN_SHARD),
        })
    }

    fn show(&self) -> String {
        let shard = self.shard.as_ref().map(|shard| format!(" on {shard}")).unwrap_or_default();
        format!("{} -> {}{shard}", self.query, self.queue.as_deref().unwrap_or("(generated)"))
    }
}
