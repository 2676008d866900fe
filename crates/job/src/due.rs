//! What a job from `schedule` or `retry` needs before it joins its queue.

use posse_catalog::QueueName;

use crate::{Jid, Job, TimeUnit, Timestamp};

/// Where a push puts a job.
#[derive(Debug)]
pub enum Push {
    Now(QueueName, Job),
    At(Timestamp, Job),
}

/// Fills in what Sidekiq's client would, and stamps the job as enqueued.
pub fn prepare(job: &Job, now: Timestamp, unit: TimeUnit) -> Push {
    let queue = job.queue();
    let mut edit = job.edit().remove("at").set("queue", &*queue);
    if job.raw("retry").is_none() {
        edit = edit.set("retry", true);
    }
    if !job.is_truthy("jid") {
        edit = edit.set("jid", Jid::random().to_string());
    }
    if !job.is_truthy("created_at") {
        edit = edit.stamp("created_at", now, unit);
    }
    match job.time("at").filter(|at| *at > now) {
        Some(at) => Push::At(at, edit.remove("enqueued_at").finish()),
        None => Push::Now(queue, edit.stamp("enqueued_at", now, unit).finish()),
    }
}
