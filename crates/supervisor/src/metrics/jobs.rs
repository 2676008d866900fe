//! GitLab's metrics of jobs, with its names and labels.

use std::collections::{BTreeMap, HashSet};

use posse_catalog::text::printable;
use posse_config::Settings;
use posse_pool::stats::{self, Counts, Histogram, Runs, Series};

use super::page::{Labels, Page};

/// The `worker` of the classes that get no label of their own.
const OTHER: &str = "other";
/// How many classes outside the catalogue and the settings get one. Any name can arrive in a payload...
const MAX_UNPROVEN: usize = 100;
/// ...but one whose job has succeeded is a real class.
const MAX_PROVEN: usize = 1000;
const MAX_SERIES: usize = 10_000;

#[derive(Default)]
pub(super) struct Jobs {
    counts: BTreeMap<Labels, Counts>,
    unlisted: HashSet<String>,
}

impl Jobs {
    pub fn add(&mut self, series: &Series, counts: Counts, settings: &Settings) {
        let labels = self.labels(series, counts.done.durations.count() > 0, settings);
        *self.counts.entry(labels).or_default() += counts;
    }

    fn labels(&mut self, Series { queue, class }: &Series, has_succeeded: bool, settings: &Settings) -> Labels {
        let entry = settings.router.catalog.find(class);
        let room = if has_succeeded { MAX_PROVEN } else { MAX_UNPROVEN };
        let is_named = entry.is_some()
            || settings.workers.contains_key(class)
            || self.unlisted.contains(class)
            || (self.unlisted.len() < room && self.unlisted.insert(class.clone()));
        let labels = |class: &str, entry: Option<&posse_catalog::Entry>| {
            let is_external = entry.and_then(|entry| entry.has_external_dependencies) == Some(true);
            let boundary = entry.and_then(|entry| entry.resource_boundary.clone()).filter(|kind| kind != "unknown");
            vec![
                ("queue", queue.to_string()),
                ("worker", printable(class).into_owned()),
                ("urgency", entry.and_then(|entry| entry.urgency.clone()).unwrap_or_default()),
                ("external_dependencies", if is_external { "yes" } else { "no" }.into()),
                ("feature_category", entry.and_then(|entry| entry.feature_category.clone()).unwrap_or_default()),
                ("boundary", boundary.unwrap_or_default()),
                ("destination_shard_redis", settings.shard.clone()),
            ]
        };
        let has_room = |labels: &Labels| self.counts.len() < MAX_SERIES || self.counts.contains_key(labels);
        is_named.then(|| labels(class, entry)).filter(has_room).unwrap_or_else(|| labels(OTHER, None))
    }

    pub fn write<'a>(&mut self, page: &mut Page, running: impl Iterator<Item = &'a Series>, settings: &Settings) {
        let mut busy: BTreeMap<_, _> = self.counts.keys().map(|labels| (labels.clone(), 0.0)).collect();
        running.for_each(|series| *busy.entry(self.labels(series, false, settings)).or_default() += 1.0);
        page.gauge("sidekiq_running_jobs", "Jobs that are running.", busy);

        let count = |read: fn(&Counts) -> u64| self.each().map(move |(labels, counts)| (labels, read(counts)));
        page.counter("sidekiq_jobs_failed", "Runs that failed.", count(|counts| counts.failed.durations.count()));
        page.counter("sidekiq_jobs_retried", "Runs of jobs that had failed before.", count(|counts| counts.retried));
        page.counter("sidekiq_jobs_interrupted", "Runs of jobs that a crash had cut short.", count(|c| c.interrupted));
        page.counter("sidekiq_jobs_dead", "Jobs that were given up.", count(|counts| counts.dead));
        page.counter("posse_jobs_cancelled", "Jobs that were cancelled.", count(|counts| counts.cancelled));
        page.counter("posse_jobs_expired", "Jobs that waited too long to start.", count(|counts| counts.expired));
        let waits = self.each().map(|(labels, counts)| (labels, &counts.waits));
        page.histogram("sidekiq_jobs_queue_duration_seconds", "Time spent in a queue.", stats::WAIT_BOUNDS, waits);

        self.write_runs(page);
        self.write_indicators(page);
    }

    fn write_runs(&self, page: &mut Page) {
        let durations = self.runs().map(|(labels, runs)| (labels, &runs.durations));
        page.histogram("sidekiq_jobs_completion_seconds", "Time spent running.", stats::DURATION_BOUNDS, durations);
        for (index, (name, field, bounds)) in stats::TIMES.into_iter().enumerate() {
            let times = self.runs().map(|(labels, runs)| (labels, &runs.times[index]));
            page.histogram(name, &format!("Each run's {field}."), bounds, times.filter(|(_, times)| times.count() > 0));
        }
        for (index, (name, field)) in stats::REQUESTS.into_iter().enumerate() {
            let requests = self.runs().map(|(labels, runs)| (labels, runs.requests[index]));
            page.counter(name, &format!("The sum of {field}."), requests.filter(|(_, count)| *count > 0));
        }
        let allocated = self.runs().filter_map(|(labels, runs)| Some((labels, runs.allocated? as f64)));
        page.gauge("sidekiq_mem_total_bytes", "What the last run allocated.", allocated);
    }

    /// GitLab's targets are among the bounds of the histograms, so its service level indicators follow from those.
    fn write_indicators(&self, page: &mut Page) {
        fn within(histogram: &Histogram, buckets: usize) -> u64 {
            histogram.counts[..buckets].iter().sum()
        }
        fn errors(counts: &Counts) -> u64 {
            counts.failed.durations.count() - counts.put_off
        }
        type Read = fn(&Counts, &str) -> u64;
        let indicators: [(&str, &str, Read); 6] = [
            ("execution", "Runs.", |counts, _| counts.done.durations.count() + errors(counts)),
            ("execution_error", "Runs that failed.", |counts, _| errors(counts)),
            ("execution_apdex", "Runs that succeeded.", |counts, _| counts.done.durations.count()),
            ("execution_apdex_success", "Runs that succeeded in time.", |counts, urgency| {
                within(&counts.done.durations, if urgency == "high" { 1 } else { 2 })
            }),
            ("queueing_apdex", "Waits in a queue.", |counts, _| counts.waits.count()),
            ("queueing_apdex_success", "Waits that ended in time.", |counts, urgency| match urgency {
                "high" => within(&counts.waits, 1),
                "throttled" => counts.waits.count(),
                _ => within(&counts.waits, 2),
            }),
        ];
        for (name, help, read) in indicators {
            let mut samples = BTreeMap::<Labels, u64>::new();
            for (mut labels, counts) in self.each() {
                let urgency = labels.iter().find(|(name, _)| *name == "urgency").map_or("", |(_, value)| value);
                let count = read(counts, urgency);
                labels.retain(|(name, _)| *name != "boundary");
                *samples.entry(labels).or_default() += count;
            }
            page.counter(&format!("gitlab_sli_sidekiq_{name}"), help, samples);
        }
    }

    fn each(&self) -> impl Iterator<Item = (Labels, &Counts)> {
        self.counts.iter().map(|(labels, counts)| (labels.clone(), counts))
    }

    fn runs(&self) -> impl Iterator<Item = (Labels, &Runs)> {
        self.each().flat_map(|(labels, counts)| {
            [("done", &counts.done), ("fail", &counts.failed)]
                .map(|(status, runs)| ([&labels[..], &[("job_status", status.into())]].concat(), runs))
        })
    }
}
