//! Metrics that are read from Redis at each scrape. Every daemon on that Redis reports the same ones.

use std::collections::BTreeMap;

use posse_catalog::text::printable;
use posse_job::Timestamp;
use posse_job::suspect::Isolation;
use posse_protocol::{Set, Target};
use posse_store::{Demands, Overview, QueueState};

use super::page::{Labels, Page};

/// The fullest queues are reported, and the fullest waitlists, up to this many of each.
const MAX_SERIES: usize = 2000;

pub(super) fn write(page: &mut Page, overview: Option<&(Overview, Demands)>) {
    page.gauge("posse_redis_up", "Whether Redis answered this scrape.", [(Vec::new(), overview.is_some().into())]);
    let Some((overview, demands)) = overview else { return };

    write_queues(page, overview, demands);
    let sets = Set::ALL.map(|set| (label("set", set.key()), overview.size_of(set) as f64));
    page.gauge("posse_set_size", "Jobs in schedule, retry or dead.", sets);
    let mistyped = [(Vec::new(), overview.mistyped.len() as f64)];
    page.gauge("posse_mistyped_keys", "Keys of the wrong type, which count as empty.", mistyped);
    write_controls(page, overview);
    write_waiting(page, overview);
}

fn write_queues(page: &mut Page, overview: &Overview, demands: &Demands) {
    let demand = |queue: &QueueState| demands.get(&queue.name).copied().unwrap_or_default();
    let mut queues = Vec::from_iter(&overview.queues);
    queues.sort_by_key(|queue| std::cmp::Reverse(queue.total() + demand(queue).running));
    queues.truncate(MAX_SERIES);
    let mut gauge = |name, help, read: &dyn Fn(&QueueState) -> f64| {
        page.gauge(name, help, queues.iter().map(|queue| (label("queue", &queue.name), read(queue))));
    };
    gauge("posse_queue_size", "Jobs in Sidekiq's own list for a queue.", &|queue| queue.size as f64);
    gauge("posse_queue_backlog", "All a queue's waiting jobs, held back or not.", &|queue| queue.total() as f64);
    gauge(
        "posse_queue_latency_seconds",
        "The wait of a queue's oldest job whose class or key is not paused.",
        &|queue| queue.latency.as_secs_f64(),
    );
    gauge("posse_queue_oldest_job_seconds", "The wait of a queue's oldest job.", &|queue| queue.oldest.as_secs_f64());
    gauge("posse_queue_latency_sampled", "Whether those waits are from a sample of the queue's lanes.", &|queue| {
        queue.is_sampled.into()
    });
    gauge("posse_queue_listeners", "Processes that take from a queue.", &|queue| queue.listeners as f64);
    gauge("posse_jobs_runnable", "Waiting jobs that more threads could start now.", &|queue| {
        demand(queue).runnable as f64
    });
    gauge("posse_jobs_running", "Jobs that any process on this Redis is running.", &|queue| {
        demand(queue).running as f64
    });
}

fn write_waiting(page: &mut Page, overview: &Overview) {
    let mut waiting = BTreeMap::<_, usize>::new();
    for (list, size, reason) in overview.held_back() {
        *waiting.entry((&list.queue, reason)).or_default() += size;
    }
    for job in &overview.in_pools {
        *waiting.entry((&job.queue, job.awaits.name())).or_default() += 1;
    }
    let waiting = waiting.into_iter().take(MAX_SERIES);
    let waiting = waiting
        .map(|((queue, reason), count)| ([label("queue", queue), label("reason", reason)].concat(), count as f64));
    page.gauge("posse_jobs_waiting", "Jobs that have left their queue and cannot start yet.", waiting);
}

fn write_controls(page: &mut Page, overview: &Overview) {
    // A key is never a label.
    let (keys, pauses): (Vec<_>, Vec<_>) =
        overview.controls.paused(Timestamp::now()).partition(|pause| matches!(pause.target, Target::Key(..)));
    page.gauge("posse_paused_keys", "How many keys are paused.", [(Vec::new(), keys.len() as f64)]);
    let pauses = pauses.into_iter().map(|pause| {
        let (kind, name) = pause.target.parts();
        ([label("kind", kind), label("name", &name)].concat(), 1.0)
    });
    page.gauge("posse_paused", "A queue, class or query that is paused.", pauses);

    let limits = overview.limits();
    let at_once =
        limits.iter().filter_map(|(class, limits)| Some((label("worker", class), limits.concurrency?.into())));
    page.gauge("posse_concurrency_limit", "How many jobs of a class may run at once.", at_once);
    let rates = limits.iter().filter_map(|(class, limits)| {
        limits.rate.map(|rate| (label("worker", class), f64::from(rate.count) / rate.period.as_secs_f64()))
    });
    page.gauge("posse_rate_limit", "How many jobs of a class may start each second, on average.", rates);

    let unsorted = overview.waitlists.iter().map(|(list, lanes)| (list, lanes.unsorted));
    let mut lists = Vec::from_iter(unsorted.filter(|(list, size)| list.isolation == Isolation::None && *size > 0));
    lists.sort_by_key(|(_, size)| std::cmp::Reverse(*size));
    let lists = lists.into_iter().take(MAX_SERIES);
    let waiting =
        lists.map(|(list, size)| ([label("queue", &list.queue), label("worker", &list.class)].concat(), size as f64));
    page.gauge("posse_waitlist_size", "Jobs that a pause or a limit on their class holds back.", waiting);
}

fn label(name: &'static str, value: &str) -> Labels {
    vec![(name, printable(value).into_owned())]
}
