//! How a pool describes itself in its heartbeat.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use posse_catalog::QueueName;
use posse_config::{Flow, Settings};
use posse_engine::boot::Setup;
use posse_job::Timestamp;
use posse_protocol::hosted::Capsule;
use posse_protocol::plan::unlisted;
use posse_protocol::{Identity, Subject};
use posse_runner::process;
use posse_store::Birth;
use serde_json::{Map, json};

pub(crate) struct Info {
    pub setup: Setup,
    settings: Arc<Settings>,
    /// The queues that the app has added since its boot.
    pub found_queues: Vec<QueueName>,
    /// That of the runner which stands for the pool.
    pub pid: u32,
}

impl Info {
    pub fn new(setup: Setup, settings: Arc<Settings>) -> Self {
        Self { setup, settings, found_queues: Vec::new(), pid: 0 }
    }

    /// The queues that the heartbeat leaves out.
    pub fn unlisted_queues(&self) -> BTreeSet<QueueName> {
        let queues = self.setup.capsules.iter().flat_map(|capsule| &capsule.queues);
        unlisted(&self.settings, queues.map(|(queue, _)| queue))
    }

    /// The pool's `info` for the Busy page, with the keys of every Sidekiq version.
    pub fn to_json(&self, identity: &Identity) -> String {
        let Self { setup, settings, .. } = self;
        let flows = |kind| {
            let of_kind = Subject::all_in(settings).filter(|(subject, _)| subject.parts().0 == kind);
            // Weights may be many, and are of no use to an observer.
            let unweighted = |flow: &Flow| Flow { weights: BTreeMap::new(), ..flow.clone() };
            BTreeMap::from_iter(of_kind.map(|(subject, flow)| (subject.parts().1.to_owned(), unweighted(flow))))
        };
        let limits = flows("class").into_iter().map(|(class, flow)| (class, flow.limits));
        let limits: BTreeMap<_, _> = limits.filter(|(_, limits)| !limits.is_none()).collect();
        let unlisted = self.unlisted_queues();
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
            setup.capsules.iter().flat_map(weights).collect::<Map<_, _>>().keys().cloned().collect();
        queues.extend(self.found_queues.iter().map(ToString::to_string));
        let tag = match unlisted.len() {
            count @ 1.. if setup.app.tag.starts_with("queues:") => {
                format!("queues:{} and {count} more", queues.join(","))
            }
            _ => setup.app.tag.clone(),
        };
        json!({
            "hostname": identity.hostname(),
            "pid": self.pid,
            "started_at": Timestamp::now().as_secs_f64(),
            "identity": identity,
            "tag": tag,
            "labels": setup.app.labels.iter().map(String::as_str).chain(["posse"]).collect::<Vec<_>>(),
            "concurrency": setup.concurrency(),
            "queues": queues,
            "weights": setup.capsules.iter().map(weights).collect::<Vec<_>>(),
            "capsules": setup.capsules.iter().map(describe).collect::<Map<_, _>>(),
            "version": setup.sidekiq_version(),
            "embedded": false,
            "posse_birth": own_birth(),
            "posse_limits": limits,
            "posse_classes": flows("class"),
            "posse_queue_flows": flows("queue"),
            "posse_limit_fetch": setup.app.gems.limit_fetch,
            "posse_warnings": setup.warnings().collect::<Vec<_>>(),
        })
        .to_string()
    }
}

fn own_birth() -> Option<Birth> {
    let pid = std::process::id();
    Some(Birth { namespace: process::namespace()?, pid, start_time: process::start_time(pid)? })
}
