//! How a pool describes itself in its heartbeat.

use std::collections::{BTreeMap, BTreeSet};

use posse_catalog::QueueName;
use posse_config::{Flow, Settings};
use posse_job::Timestamp;
use posse_protocol::hosted::Capsule;
use posse_protocol::{Identity, Subject};
use posse_runner::process;
use posse_store::Birth;
use serde_json::{Map, json};

use crate::plan::unlisted;
use crate::setup::Setup;

impl Setup {
    /// The queues that its heartbeat leaves out.
    pub fn unlisted_queues(&self, settings: &Settings) -> BTreeSet<QueueName> {
        unlisted(settings, self.capsules.iter().flat_map(|capsule| &capsule.queues).map(|(queue, _)| queue))
    }

    /// The pool's `info` for the Busy page, with the keys of every Sidekiq version.
    pub fn info(&self, identity: &Identity, settings: &Settings) -> String {
        let flows = |kind| {
            let of_kind = Subject::all_in(settings).filter(|(subject, _)| subject.parts().0 == kind);
            // Weights may be many, and are of no use to an observer.
            let unweighted = |flow: &Flow| Flow { weights: BTreeMap::new(), ..flow.clone() };
            BTreeMap::from_iter(of_kind.map(|(subject, flow)| (subject.parts().1.to_owned(), unweighted(flow))))
        };
        let limits = flows("class").into_iter().map(|(class, flow)| (class, flow.limits));
        let limits: BTreeMap<_, _> = limits.filter(|(_, limits)| !limits.is_none()).collect();
        let unlisted = self.unlisted_queues(settings);
        let weights = |capsule: &Capsule| -> Map<_, _> {
            let listed = capsule.queues.iter().filter(|(queue, _)| !unlisted.contains(queue));
            listed.map(|(queue, weight)| (queue.to_string(), json!(weight))).collect()
        };
        let describe = |capsule: &Capsule| {
            let mode = match capsule.queues.iter().map(|(_, weight)| *weight).max() {
                None | Some(0) => "strict",
                Some(1) => "random",
                Some(_) => "weighted",
            };
            (
                capsule.name.clone(),
                json!({ "concurrency": capsule.concurrency, "mode": mode, "weights": weights(capsule) }),
            )
        };
        let mut queues: Vec<_> =
            self.capsules.iter().flat_map(weights).collect::<Map<_, _>>().keys().cloned().collect();
        queues.extend(self.found_queues.iter().map(ToString::to_string));
        let tag = match unlisted.len() {
            count @ 1.. if self.app.tag.starts_with("queues:") => {
                format!("queues:{} and {count} more", queues.join(","))
            }
            _ => self.app.tag.clone(),
        };
        json!({
            "hostname": identity.hostname(),
            "pid": self.pid,
            "started_at": Timestamp::now().as_secs_f64(),
            "identity": identity,
            "tag": tag,
            "labels": self.app.labels.iter().map(String::as_str).chain(["posse"]).collect::<Vec<_>>(),
            "concurrency": self.concurrency(),
            "queues": queues,
            "weights": self.capsules.iter().map(weights).collect::<Vec<_>>(),
            "capsules": self.capsules.iter().map(describe).collect::<Map<_, _>>(),
            "version": self.sidekiq_version(),
            "embedded": false,
            "posse_birth": own_birth(),
            "posse_limits": limits,
            "posse_classes": flows("class"),
            "posse_queue_flows": flows("queue"),
            "posse_limit_fetch": self.app.gems.limit_fetch,
            "posse_warnings": self.warnings().collect::<Vec<_>>(),
        })
        .to_string()
    }
}

fn own_birth() -> Option<Birth> {
    let pid = std::process::id();
    Some(Birth { namespace: process::namespace()?, pid, start_time: process::start_time(pid)? })
}
