//! The daemon's metrics: `jobs` from the pools' counts, `fleet` from Redis, `app` from the app's files, and here its own processes.

pub(crate) mod app;
mod fleet;
mod jobs;
mod page;

use std::collections::BTreeMap;

use posse_config::Settings;
use posse_pool::stats::{Counts, Series, Totals};
use posse_runner::clock;
use posse_store::{Demands, Overview};
use posse_supervisor_core::{ChildId, Supervisor};

use self::jobs::Jobs;
use self::page::Page;
use crate::child::Child;

/// Everything since the daemon started.
#[derive(Default)]
pub(crate) struct Metrics {
    pub totals: Totals,
    pub pool_restarts: u64,
    jobs: Jobs,
}

impl Metrics {
    pub fn add(&mut self, totals: Totals, counts: Vec<(Series, Counts)>, settings: &Settings) {
        self.totals += totals;
        counts.into_iter().for_each(|(series, counts)| self.jobs.add(&series, counts, settings));
    }

    pub fn render(
        &mut self,
        core: &Supervisor,
        children: &BTreeMap<ChildId, Child>,
        overview: Option<&(Overview, Demands)>,
    ) -> String {
        let mut page = Page::default();
        self.jobs.write(&mut page, children.values().flat_map(|child| &child.gauges.running), core.settings());
        fleet::write(&mut page, overview);

        let threads =
            children.iter().filter(|(id, _)| core.is_current(**id)).map(|(_, child)| child.gauges.concurrency);
        page.gauge(
            "sidekiq_concurrency",
            "Threads that may have jobs, in all pools.",
            [(Vec::new(), threads.sum::<usize>() as f64)],
        );
        let is_ready = core.trouble(clock::now()).is_none();
        page.gauge("posse_ready", "Whether /readiness would succeed.", [(Vec::new(), is_ready.into())]);
        let reloaded = [(Vec::new(), (!core.has_last_reload_failed()).into())];
        page.gauge("posse_last_reload_successful", "0 from a failed reload until one succeeds.", reloaded);

        let mut memory = BTreeMap::new();
        for child in children.values() {
            if let Some(number) = child.number {
                *memory.entry(vec![("pool", number.to_string())]).or_default() += child.gauges.runner_bytes as f64;
            }
        }
        page.gauge("posse_runner_memory_bytes", "The resident memory of a pool's runners.", memory);

        let restarts = [("pool", self.pool_restarts), ("runner", self.totals.runner_restarts)];
        let restarts = restarts.map(|(process, count)| (vec![("process", process.into())], count));
        page.counter("posse_restarts", "Processes that ended and were replaced, rolling restarts aside.", restarts);
        let recovered = [(Vec::new(), self.totals.recovered)];
        page.counter("posse_recovered_jobs", "Jobs that were queued again after their process died.", recovered);
        page.into_text()
    }
}
