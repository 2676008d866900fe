//! Changing limits and weights.

use std::str::FromStr;

use clap::{ArgGroup, Args};
use posse_config::{Rate, Weight};
use posse_job::key::Key;
use posse_protocol::Subject;
use posse_store::{Change, Limited, Overview};

use crate::warnings::{check_subject, warn_of_sidekiqs};
use crate::{Admin, Error, KeyPaths};

#[derive(Args)]
#[command(group = ArgGroup::new("name").required(true), group = ArgGroup::new("change").required(true).multiple(true))]
pub struct Limiting {
    /// The class
    #[arg(value_name = "CLASS", group = "name")]
    positional: Option<String>,
    /// The class, named as for `posse pause`
    #[arg(long, value_name = "NAME", group = "name")]
    class: Option<String>,
    /// A queue, in place of a class
    #[arg(long, value_name = "NAME", group = "name")]
    queue: Option<String>,

    /// Only the jobs with this key: its text, or the #id that `posse status` shows
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    key: Option<Key>,

    /// The jobs of each key by themselves, unless that key has a limit of its own
    #[arg(long, conflicts_with = "key")]
    each_key: bool,

    /// The key's share of thread time, where the usual is 1
    #[arg(long, value_name = "N", group = "change", requires = "key", conflicts_with = "each_key")]
    weight: Option<Weight>,

    /// How many may run at once; none or 0 is no limit
    #[arg(long, value_name = "N", group = "change")]
    concurrency: Option<OrNone<u32>>,
    /// How many may start in a time, such as 100/minute; none is no limit
    #[arg(long, value_name = "N/TIME", group = "change")]
    rate: Option<OrNone<Rate>>,
    /// Go back to the limits in the settings
    #[arg(long, alias = "clear", group = "change", conflicts_with_all = ["concurrency", "rate", "weight"])]
    reset: bool,
}

#[derive(Clone, Copy)]
struct OrNone<T>(Option<T>);

impl<T: FromStr> FromStr for OrNone<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        if matches!(text, "none" | "0") { Ok(Self(None)) } else { text.parse().map(Some).map(Self) }
    }
}

impl Admin<'_> {
    /// Says what is in force now.
    pub async fn limit(&mut self, request: Limiting) -> Result<String, Error> {
        let subject = match request.queue {
            Some(queue) => Subject::Queue(queue.as_str().into()),
            None => Subject::Class(request.positional.or(request.class).unwrap_or_default().into()),
        };
        let paths = KeyPaths::new(&self.overview([].into()).await?, self.settings);
        let jobs = match request.key {
            Some(key) => Limited::Key(subject.clone(), paths.vet(key, Some(&subject))),
            None if request.each_key => Limited::EachKey(subject.clone()),
            None => Limited::All(subject.clone()),
        };
        let changes = [
            request.concurrency.map(|count| Change::Concurrency(jobs.clone(), count.0)),
            request.rate.map(|rate| Change::Rate(jobs.clone(), rate.0)),
            request.weight.map(|weight| Change::Weight(jobs.clone(), weight)),
            request.reset.then(|| Change::Reset(jobs.clone())),
        ];
        self.store.control(&Vec::from_iter(changes.into_iter().flatten())).await?;

        let overview = self.overview([].into()).await?;
        check_subject(&subject, self.settings, &overview, self.watcher);
        if !matches!(jobs, Limited::All(_)) {
            paths.check(Some(&subject), self.watcher);
        }
        warn_of_sidekiqs(&overview, self.watcher);
        Ok(format!("{}.", in_force(&overview, &subject, &jobs)))
    }
}

fn in_force(overview: &Overview, subject: &Subject, jobs: &Limited) -> String {
    let flow = overview.flows().remove(subject).unwrap_or_default();
    let name = match subject {
        Subject::Class(class) => class.to_string(),
        Subject::Queue(queue) => format!("The queue {queue}"),
    };
    match jobs {
        Limited::All(_) => {
            let each = Some(flow.limits_per_key).filter(|limits| !limits.is_none());
            let own = overview.controls.exceptions(subject, flow.limits_per_key).len();
            let parts = [
                Some(format!("{name}: {}", flow.limits)),
                each.map(|limits| format!("{limits} for each key")),
                (own > 0).then(|| format!("{own} keys have their own")),
            ];
            Vec::from_iter(parts.into_iter().flatten()).join("; ")
        }
        Limited::EachKey(_) => format!("{name}, each key: {}", flow.limits_per_key),
        Limited::Key(_, key) => {
            let own = overview.controls.exceptions(subject, flow.limits_per_key).remove(&key.id);
            let weight = flow.weights.get(&key.id).map(|weight| format!("; weight {weight}")).unwrap_or_default();
            format!("{name}, the key {key}: {}{weight}", own.unwrap_or(flow.limits_per_key))
        }
    }
}
