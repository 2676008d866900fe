//! Gives a new job what a push from Ruby would take from its class.

use posse_catalog::{Reason, Router};
use posse_job::{InvalidJob, Jid, NewJob};
use posse_protocol::hosted::JobClass;
use serde_json::{Value, json};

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
