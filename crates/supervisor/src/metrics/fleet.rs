//! Metrics that are read from Redis at each scrape. Every daemon on that Redis reports the same ones.

use posse_catalog::text::printable;
use posse_store::{Overview, QueueState, Set};

use super::page::{Labels, Page};

/// The fullest queues are reported, up to this many.
const MAX_QUEUES: usize = 2000;

pub(super) fn write(page: &mut Page, overview: Option<&Overview>) {
    page.gauge("posse_redis_up", "Whether Redis answered this scrape.", [(Vec::new(), overview.is_some().into())]);
    let Some(overview) = overview else { return };

    let mut queues: Vec<_> = overview.queues.iter().collect();
    queues.sort_by_key(|queue| std::cmp::Reverse(queue.total()));
    queues.truncate(MAX_QUEUES);
    let each =
        |read: fn(&QueueState) -> f64| queues.iter().map(move |queue| (label("queue", &queue.name), read(queue)));
    page.gauge("posse_queue_size", "Jobs in a queue.", each(|queue| queue.size as f64));
    page.gauge("posse_queue_latency_seconds", "The wait of a queue's next job.", each(|q| q.latency.as_secs_f64()));
    page.gauge("posse_queue_listeners", "Processes that take from a queue.", each(|queue| queue.listeners as f64));

    let sets = Set::ALL.map(|set| (label("set", set.key()), overview.size_of(set) as f64));
    page.gauge("posse_set_size", "Jobs in schedule, retry or dead.", sets);
}

fn label(name: &'static str, value: &str) -> Labels {
    vec![(name, printable(value).into_owned())]
}
