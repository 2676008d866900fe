//! `posse routes`

use std::io;
use std::process::ExitCode;

use clap::Args;
use posse_catalog::{Reason, Route};
use posse_config::Flags;
use serde_json::{Map, Value};

use crate::setup;
use crate::terminal::{print_json, table};

/// Show the queue of each class, the rule that chose it, and the groups that listen
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse routes --config /etc/gitlab/gitlab.rb
  posse routes --config posse.rb --json > config/posse_routes.json")]
pub struct Routes {
    /// Print one object of class name to queue name
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    flags: Flags,
}

impl Routes {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let settings = setup::resolve(self.flags)?.settings;
        let router = &settings.router;
        anyhow::ensure!(
            !router.catalog.entries().is_empty(),
            "there is no catalogue of classes; pass --catalog, or write one with `posse catalog`"
        );
        let routes = router
            .catalog
            .entries()
            .iter()
            .filter_map(|entry| Some((entry.worker_name.clone()?, router.route_entry(entry))));
        let out = &mut io::stdout().lock();
        if self.json {
            let table: Map<_, _> = routes.map(|(class, route)| (class, Value::from(&*route.queue))).collect();
            print_json(&table)?;
            return Ok(ExitCode::SUCCESS);
        }
        let groups = settings.effective_groups();
        let row = |(class, Route { queue, shard, reason }): (String, Route)| {
            let rule = match reason {
                Reason::Rule(index) => format!("{}: {}", index + 1, router.rules[index].query),
                Reason::Mail => "mail".to_owned(),
                Reason::Generated | Reason::Unknown => "none".to_owned(),
            };
            let listening = groups.iter().flatten().enumerate().filter(|(_, group)| group.queues.contains(&queue));
            let listeners =
                match listening.map(|(number, group)| format!("{number}: {}", group.source)).collect::<Vec<_>>() {
                    _ if !settings.works_shard(shard.as_deref()) => "(another shard's)".to_owned(),
                    _ if groups.is_none() => "(see sidekiq.yml)".to_owned(),
                    listeners if listeners.is_empty() => "NONE".to_owned(),
                    listeners => listeners.join("; "),
                };
            [class, shard.map_or_else(|| queue.to_string(), |shard| format!("{queue} on {shard}")), rule, listeners]
        };
        table(out, ["CLASS", "QUEUE", "RULE", "GROUPS"], routes.map(row))?;
        Ok(ExitCode::SUCCESS)
    }
}
