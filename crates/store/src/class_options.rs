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
    let (mut args, mut queue) = (job.args.clone(), job.queue.clone());
    if class.wrapper.is_some() && job.symbolize_args {
        args.iter_mut().for_each(symbolize_keys);
    }
    if let Some(prefix) = job.queue_prefix.as_ref().filter(|_| class.wrapper.is_some()) {
        let own = class.options.get("queue").and_then(Value::as_str).unwrap_or("default");
        queue.get_or_insert_with(|| own.strip_prefix(&class.queue_prefix).unwrap_or(own).into());
        class.queue_prefix.clone_from(prefix);
    }
    let mut new = NewJob::new(&job.class, Vec::from_iter(args.into_iter().chain(date)))?.meta("caller_id", "Cronjob");
    if let Some(queue) = &queue {
        new = new.queue(queue);
    }
    let new = new.option("retry", job.retry.clone()).option("scheduled_at", tick.as_secs_f64());
    Prepared::new(settings, with_class_options(new, &class, &settings.router)?)
}

/// Active Job reads which of a hash's keys are symbols from a list among them.
fn symbolize_keys(argument: &mut Value) {
    if let Some(hash) = argument.as_object_mut().filter(|hash| !hash.keys().any(|key| key.starts_with("_aj_"))) {
        hash.insert("_aj_symbol_keys".into(), hash.keys().cloned().collect());
    }
}
