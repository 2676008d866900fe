//! `posse limit`

use std::io::{self, Write};
use std::{process::ExitCode, str::FromStr};

use clap::{ArgGroup, Args};
use posse_catalog::text::printable;
use posse_config::{Rate, Weight};
use posse_job::key::Key;
use posse_protocol::Subject;
use posse_store::{Change, Limited, Overview};

use crate::common::{self, Common};
use crate::pause::{check_subject, warn_of_sidekiqs};
use crate::{console::Remarks, setup};
use posse_admin::KeyPaths;

/// Limit how many jobs of a class, a queue or a key run at once, or how often they start, across every daemon
#[derive(Args)]
#[command(group = ArgGroup::new("name").required(true), group = ArgGroup::new("change").required(true).multiple(true))]
#[command(after_help = "\
Examples:
  posse limit ImportWorker --concurrency 5
  posse limit WebhookWorker --rate 100/minute --concurrency none
  posse limit --queue exports --concurrency 10
  posse limit ImportWorker --key acme --concurrency 1
  posse limit ImportWorker --each-key --rate 10/minute
  posse limit --queue default --key acme --weight 3
  posse limit ImportWorker --reset

These replace what posse['workers'] and posse['queues'] say until they are reset, each with its own --key or --each-key.
`posse status` shows the limits in force.")]
pub struct Limit {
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
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy)]
struct OrNone<T>(Option<T>);

impl<T: FromStr> FromStr for OrNone<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        if matches!(text, "none" | "0") { Ok(Self(None)) } else { text.parse().map(Some).map(Self) }
    }
}

impl Limit {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let settings = self.common.settings()?;
        let subject = match self.queue {
            Some(queue) => Subject::Queue(queue.as_str().into()),
            None => Subject::Class(self.positional.or(self.class).unwrap_or_default().into()),
        };
        setup::block_on(async {
            let mut store = common::connect(&settings).await?;
            let paths = KeyPaths::new(&store.overview(Default::default()).await?, &settings);
            let jobs = match self.key {
                Some(key) => Limited::Key(subject.clone(), paths.vet(key, Some(&subject))),
                None if self.each_key => Limited::EachKey(subject.clone()),
                None => Limited::All(subject.clone()),
            };
            let changes = [
                self.concurrency.map(|count| Change::Concurrency(jobs.clone(), count.0)),
                self.rate.map(|rate| Change::Rate(jobs.clone(), rate.0)),
                self.weight.map(|weight| Change::Weight(jobs.clone(), weight)),
                self.reset.then(|| Change::Reset(jobs.clone())),
            ];
            store.control(&changes.into_iter().flatten().collect::<Vec<_>>()).await?;

            let overview = store.overview(Default::default()).await?;
            writeln!(io::stdout(), "{}.", printable(&in_force(&overview, &subject, &jobs)))?;
            check_subject(&subject, &settings, &overview);
            if !matches!(jobs, Limited::All(_)) {
                paths.check(Some(&subject), &Remarks);
            }
            warn_of_sidekiqs(&overview);
            Ok(ExitCode::SUCCESS)
        })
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
