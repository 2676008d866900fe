//! `posse limit`

use std::io::{self, Write};
use std::{process::ExitCode, str::FromStr};

use clap::{ArgGroup, Args};
use posse_catalog::text::printable;
use posse_config::Rate;
use posse_store::Change;

use crate::common::{self, Common};
use crate::pause::{check_class, warn_of_sidekiqs};
use crate::setup;

/// Limit how many jobs of a class run at once, or how often they start, across every daemon
#[derive(Args)]
#[command(group = ArgGroup::new("name").required(true), group = ArgGroup::new("change").required(true).multiple(true))]
#[command(after_help = "\
Examples:
  posse limit ImportWorker --concurrency 5
  posse limit WebhookWorker --rate 100/minute --concurrency none
  posse limit ImportWorker --reset

These replace the limits in posse['workers'] until they are reset. `posse status` shows the limits in force.")]
pub struct Limit {
    /// The class
    #[arg(value_name = "CLASS", group = "name")]
    positional: Option<String>,
    /// The class, named as for `posse pause`
    #[arg(long, value_name = "NAME", group = "name")]
    class: Option<String>,
    /// How many may run at once; none or 0 is no limit
    #[arg(long, value_name = "N", group = "change")]
    concurrency: Option<OrNone<u32>>,
    /// How many may start in a time, such as 100/minute; none is no limit
    #[arg(long, value_name = "N/TIME", group = "change")]
    rate: Option<OrNone<Rate>>,
    /// Go back to the limits in the settings
    #[arg(long, alias = "clear", group = "change", conflicts_with_all = ["concurrency", "rate"])]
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
        let (class, settings) = (self.positional.or(self.class).unwrap_or_default(), self.common.settings()?);
        let changes = [
            self.concurrency.map(|count| Change::Concurrency(class.clone(), count.0)),
            self.rate.map(|rate| Change::Rate(class.clone(), rate.0)),
            self.reset.then(|| Change::Reset(class.clone())),
        ];
        setup::block_on(async {
            let mut store = common::connect(&settings).await?;
            store.control(&changes.into_iter().flatten().collect::<Vec<_>>()).await?;
            let overview = store.overview(Default::default()).await?;
            let limits = overview.limits().get(&class).copied().unwrap_or_default();
            writeln!(io::stdout(), "{}: {limits}.", printable(&class))?;
            check_class(&class, &settings);
            warn_of_sidekiqs(&overview);
            Ok(ExitCode::SUCCESS)
        })
    }
}
