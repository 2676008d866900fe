//! Gives a new job what a push from Ruby would take from its class.

use posse_catalog::{Reason, Router};
use posse_config::{Recurring, Settings};
use posse_job::{InvalidJob, Jid, NewJob, Timestamp};
use posse_protocol::hosted::JobClass;
use serde_json::{Value, json};

use crate::client::{EnqueueError, Prepared};

/// For an entry that says `active_job`, if Ruby has not said which class runs those.
const USUAL_WRAPPER: &str = "ActiveJob::QueueAdapters::SidekiqAdapter::JobWrapper";

/// What the job has already goes before the class's options, and so do routing rules.
pub fn with_class_options(new: NewJob, class: &JobClass, router: &Router) -> Result<NewJob, InvalidJob> {
    let job = new.into_job();
    if job.is_truthy("wrapped") {
        return job.try_into();
    }
    let (name, prefix) = (job.class(), &class.queue_prefix);
    let route = router.route(&name);
    let own_queue = class.options.get("queue").and_then(Value::as_str).filter(|_| route.reason == Reason::Unknown);
    let queue = match job.text("queue") {
        Some(queue) if queue.starts_with(prefix) => queue.into_owned(),
        Some(queue) => format!("{prefix}{queue}"),
        None => own_queue.unwrap_or(&route.queue).to_owned(),
    };
    let missing = class.options.iter().filter(|(key, _)| matches!(job.raw(key), None | Some("null")));
    let mut edit = missing.fold(job.edit(), |edit, (key, value)| edit.set(key, value.clone())).set("queue", &*queue);

    if let Some(wrapper) = &class.wrapper {
        let enqueued_at = jiff::Timestamp::now().to_string();
        let envelope = json!({
            "job_class": name, "job_id": Jid::random(), "queue_name": queue, "executions": 0,
            "exception_executions": {}, "enqueued_at": enqueued_at,
        });
        // The arguments are put in as text, so that they stay as they were written.
        let args = format!("[{{\"arguments\":{},{}]", job.args(), &envelope.to_string()[1..]);
        edit = edit.set("class", wrapper.as_str()).set("wrapped", &*name).set_raw("args", args);
    }
    edit.finish().try_into()
}

/// One run of a recurring job. `class` is what the Ruby app says of its class.
pub fn recurring_job(
    settings: &Settings,
    job: &Recurring,
    class: Option<JobClass>,
    tick: Timestamp,
) -> Result<Prepared, EnqueueError> {
    let mut class = class.unwrap_or_default();
    class.wrapper = class.wrapper.or(job.active_job.then(|| USUAL_WRAPPER.into()));
    let date = job.date_as_argument.then(|| json!(Timestamp::now().as_secs_f64()));
    let new = NewJob::new(&job.class, Vec::from_iter(job.args.iter().cloned().chain(date)))?;
    let new = job.queue.iter().fold(new, |new, queue| new.queue(queue)).meta("caller_id", "Cronjob");
    let new = new.option("retry", job.retry.clone()).option("scheduled_at", tick.as_secs_f64());
    Prepared::new(settings, with_class_options(new, &class, &settings.router)?)
}
