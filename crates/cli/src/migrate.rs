//! `posse migrate`

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::process::ExitCode;

use clap::Args;
use indicatif::ProgressBar;
use posse_catalog::{QueueName, Reason};
use posse_config::Settings;
use posse_job::Job;
use posse_protocol::{End, Lane, Place, Put, Set, Waitlist};
use posse_store::{Edit, Editor, Location, Scope, Store, Stored};
use serde_json::json;

use crate::common::Common;
use crate::connect;
use crate::setup::{self, Interruption};
use crate::terminal::{print_json, progress, table};

/// How many kinds of job that are left alone get a row of their own.
const MAX_KINDS: usize = 200;

/// Move queued, scheduled and retrying jobs to where the routing rules now send them
#[derive(Args)]
#[command(after_help = "\
Examples:
  posse migrate --config /etc/gitlab/gitlab.rb --dry-run
  posse migrate --config /etc/gitlab/gitlab.rb

Daemons may keep running. It is safe to interrupt and to run again, and running it with the old rules undoes it.")]
pub struct Migrate {
    /// Show what would move, and move nothing
    #[arg(long, alias = "dryrun")]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    common: Common,
}

/// What the rules mean for one job.
enum Verdict {
    InPlace,
    Move(QueueName, Job),
    Leave(String),
}

/// Counts by location, and by destination or reason.
type Tally = BTreeMap<(String, String), usize>;

impl Migrate {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        let settings = self.common.settings()?;
        anyhow::ensure!(
            !settings.router.catalog.entries().is_empty(),
            "there is no catalogue, so no class has a route; pass --catalog"
        );
        let interruption = Interruption::catch(None)?;
        let (moved, left) = setup::block_on(migrate(&settings, self.dry_run, &interruption))?;

        let out = &mut io::stdout().lock();
        let total: usize = moved.values().sum();
        if self.json {
            let rows = |tally: Tally, what: &str| {
                tally
                    .into_iter()
                    .map(|((from, detail), jobs)| json!({ "from": from, what: detail, "jobs": jobs }))
                    .collect::<Vec<_>>()
            };
            print_json(&json!({ "dry_run": self.dry_run, "moved": rows(moved, "to"), "left": rows(left, "reason") }))?;
        } else {
            let rows = |tally: Tally| tally.into_iter().map(|((from, detail), jobs)| [from, detail, jobs.to_string()]);
            table(out, ["FROM", "TO QUEUE", ">JOBS"], rows(moved))?;
            table(out, ["LEFT IN", "BECAUSE", ">JOBS"], rows(left))?;
            writeln!(out, "{} {total} jobs.", if self.dry_run { "Would move" } else { "Moved" })?;
        }
        anyhow::ensure!(!interruption.has_come(), "interrupted; run it again to move the rest");
        Ok(ExitCode::SUCCESS)
    }
}

/// Returns what moved, or would, and what is left alone.
async fn migrate(settings: &Settings, is_dry: bool, interruption: &Interruption) -> anyhow::Result<(Tally, Tally)> {
    let mut store = connect::announced(settings).await?;
    let scope = Scope { sets: vec![Set::Schedule, Set::Retry], ..Scope::default() };
    let (planned, left) = survey(&mut store, settings, &scope, interruption).await?;
    if is_dry {
        return Ok((planned, left));
    }
    let bar = progress("Moving", planned.values().sum());
    let mut mover = Mover { settings, moved: Tally::new(), bar, interruption };
    Editor::new(&mut store).edit(&scope, &mut mover).await?;
    mover.bar.finish_and_clear();
    Ok((mover.moved, left))
}

async fn survey(
    store: &mut Store,
    settings: &Settings,
    scope: &Scope,
    interruption: &Interruption,
) -> anyhow::Result<(Tally, Tally)> {
    let (bar, mut planned, mut left) = (progress("Reading", store.count(scope).await?), Tally::new(), Tally::new());
    let visit = |location: &Location, stored: Stored| {
        bar.inc(1);
        match judge(settings, location, &stored) {
            Verdict::InPlace => {}
            Verdict::Move(queue, _) => *planned.entry((location.to_string(), queue.to_string())).or_default() += 1,
            Verdict::Leave(reason) => {
                let mut row = (location.to_string(), reason);
                if left.len() >= MAX_KINDS && !left.contains_key(&row) {
                    row.1 = "other classes with no route".into();
                }
                *left.entry(row).or_default() += 1;
            }
        }
        if interruption.has_come() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    store.walk(scope, visit).await?;
    bar.finish_and_clear();
    Ok((planned, left))
}

fn judge(settings: &Settings, location: &Location, stored: &Stored) -> Verdict {
    let Ok(job) = Job::parse(&stored.payload) else { return Verdict::Leave("the payload cannot be read".into()) };
    let route = settings.router.route(&job.class());
    let queue = location.queue().cloned().unwrap_or_else(|| job.queue());
    if route.reason == Reason::Mail {
        Verdict::Leave("mail is never moved".into())
    } else if settings.router.catalog.find(&job.class()).is_none() {
        Verdict::Leave(format!("{:.100} is not in the catalogue", job.class()))
    } else if !settings.works_shard(route.shard.as_deref()) {
        let shard = route.shard.as_deref().unwrap_or(Settings::MAIN_SHARD);
        Verdict::Leave(format!("its route is on the shard {shard}, and a move there could not be atomic"))
    } else if route.queue == queue {
        Verdict::InPlace
    } else if matches!(location, Location::Pool(..)) {
        Verdict::Leave("a pool holds it, and will run it".into())
    } else {
        Verdict::Move(route.queue, job)
    }
}

struct Mover<'a> {
    settings: &'a Settings,
    moved: Tally,
    bar: ProgressBar,
    interruption: &'a Interruption,
}

impl Edit for Mover<'_> {
    fn choose(&mut self, location: &Location, stored: &Stored) -> Option<Put> {
        let Verdict::Move(queue, job) = judge(self.settings, location, stored) else { return None };
        let job = job.edit().set("queue", &*queue).finish();
        Some(match location {
            Location::Queue(_) => Place::Back(queue).with(job),
            Location::Lane(Lane { list, key }) => {
                Place::Lane(Lane { list: Waitlist { queue, ..list.clone() }, key: *key }, End::Back).with(job)
            }
            Location::Set(set) => Place::At(*set, stored.score?).with(job),
            Location::Pool(..) => return None,
        })
    }

    fn moved(&mut self, location: &Location, to: &Put) {
        if let Some(job) = &to.job {
            *self.moved.entry((location.to_string(), job.queue().to_string())).or_default() += 1;
            self.bar.inc(1);
        }
    }

    fn is_cancelled(&self) -> bool {
        self.interruption.has_come()
    }

    fn moves_between_queues(&self) -> bool {
        true
    }
}
