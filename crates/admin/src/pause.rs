//! Pausing and resuming.

use clap::Args;
use posse_catalog::Query;
use posse_config::Seconds;
use posse_job::Timestamp;
use posse_job::key::Key;
use posse_protocol::{Subject, Target};
use posse_store::Change;

use crate::warnings::{check_class, check_query, check_subject, warn_of_sidekiqs};
use crate::{Admin, Error, KeyPaths, brief, invalid};

#[derive(Args)]
pub struct Pausing {
    /// Resume after this long: seconds, or a time such as 30m
    #[arg(long = "for", value_name = "TIME")]
    length: Option<Seconds>,

    #[command(flatten)]
    targets: Targets,
}

#[derive(Args)]
pub struct Resuming {
    /// End every pause
    #[arg(long, conflicts_with = "Targets")]
    all: bool,

    #[command(flatten)]
    targets: Targets,
}

#[derive(Args)]
pub struct Targets {
    /// A queue; may be repeated
    #[arg(long, value_name = "NAME")]
    queue: Vec<String>,
    /// A class; may be repeated
    #[arg(long, value_name = "NAME")]
    class: Vec<String>,
    /// The classes that a worker matching query selects; may be repeated
    #[arg(long = "where", value_name = "QUERY")]
    query: Vec<Query>,

    /// Only the jobs with this key, in those classes and queues or else in all; may be repeated
    #[arg(long, value_name = "KEY", conflicts_with = "query", allow_hyphen_values = true)]
    key: Vec<Key>,
}

impl Targets {
    fn into_vec(self) -> Result<Vec<Target>, Error> {
        if !self.key.is_empty() {
            let queues = self.queue.iter().map(|name| Subject::Queue(name.as_str().into()));
            let subjects = queues.chain(self.class.iter().map(|name| Subject::Class(name.as_str().into())));
            let mut subjects: Vec<_> = subjects.map(Some).collect();
            subjects.extend(subjects.is_empty().then_some(None));
            let in_each =
                |key: &Key| Vec::from_iter(subjects.iter().map(|within| Target::Key(key.clone(), within.clone())));
            return Ok(self.key.iter().flat_map(in_each).collect());
        }
        let queues = self.queue.iter().map(|name| Target::Queue(name.as_str().into()));
        let classes = self.class.into_iter().map(Target::Class);
        let targets: Vec<_> = queues.chain(classes).chain(self.query.into_iter().map(Target::Query)).collect();
        if targets.is_empty() {
            invalid("name a --queue, a --class, a --key, or a query with --where")
        } else {
            Ok(targets)
        }
    }
}

impl Admin<'_> {
    /// Says what it has done, in a sentence for each target.
    pub async fn pause(&mut self, Pausing { length, targets }: Pausing) -> Result<Vec<String>, Error> {
        if length.is_some_and(|length| length.0.is_zero()) {
            self.watcher.warn("a pause of 0 seconds is over at once; leave out --for to pause until you resume".into());
        }
        let (targets, settings, watcher) = (targets.into_vec()?, self.settings, self.watcher);
        let paths = KeyPaths::new(&self.overview([].into()).await?, settings);
        let (targets, until) = (vetted(targets, &paths), length.map(|length| Timestamp::now() + length.0));
        let pause = |target: &Target| Change::Pause(posse_protocol::Pause { target: target.clone(), until });
        self.store.control(&Vec::from_iter(targets.iter().map(pause))).await?;

        let overview = self.overview([].into()).await?;
        for target in &targets {
            match target {
                Target::Queue(name) => check_subject(&Subject::Queue(name.clone()), settings, &overview, watcher),
                Target::Class(class) => check_class(class, settings, watcher),
                Target::Key(_, within) => {
                    within.iter().for_each(|subject| check_subject(subject, settings, &overview, watcher));
                    paths.check(within.as_ref(), watcher);
                }
                Target::Query(query) => check_query(query, &settings.router.catalog, watcher),
            }
        }
        warn_of_sidekiqs(&overview, watcher);
        let length = length.map(|length| format!(" for {}", brief(length.0.as_secs_f64()))).unwrap_or_default();
        Ok(targets.iter().map(|target| format!("Paused {target}{length}.")).collect())
    }

    /// The same, and says what is still paused.
    pub async fn resume(&mut self, Resuming { all, targets }: Resuming) -> Result<Vec<String>, Error> {
        let named = if all { None } else { Some(targets.into_vec()?) };
        let overview = self.overview([].into()).await?;
        let paused = Vec::from_iter(overview.controls.paused(Timestamp::now()).map(|pause| pause.target.clone()));
        let targets =
            named.map_or_else(|| paused.clone(), |named| vetted(named, &KeyPaths::new(&overview, self.settings)));
        let expired =
            overview.controls.pauses.iter().map(|pause| &pause.target).filter(|target| !paused.contains(target));
        self.store.control(&Vec::from_iter(targets.iter().chain(expired).cloned().map(Change::Resume))).await?;

        let outcome =
            |target| format!("{} {target}.", if paused.contains(target) { "Resumed" } else { "There was no pause on" });
        let rest =
            paused.iter().filter(|target| !targets.contains(target)).map(|target| format!("Still paused: {target}."));
        Ok(targets.iter().map(outcome).chain(rest).collect())
    }
}

fn vetted(targets: Vec<Target>, paths: &KeyPaths<'_>) -> Vec<Target> {
    let vet = |target| match target {
        Target::Key(key, within) => Target::Key(paths.vet(key, within.as_ref()), within),
        other => other,
    };
    targets.into_iter().map(vet).collect()
}
