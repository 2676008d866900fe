//! Where fair order has given way, in words.

use std::collections::BTreeSet;

use posse_job::Timestamp;
use posse_protocol::Subject;
use posse_store::{CROWDED_FROM, Error, Overview, Store};

pub(super) async fn warnings(store: &mut Store, overview: &Overview) -> Result<Vec<String>, Error> {
    let fair = Vec::from_iter(overview.flows().into_iter().filter(|(_, flow)| flow.fair_by.is_some()));
    if fair.is_empty() {
        return Ok(Vec::new());
    }

    let mut warnings = Vec::new();
    if let Some(share) = store.inspect().await?.memory_share.filter(|share| *share > CROWDED_FROM) {
        let percent = 100.0 * share;
        warnings.push(format!("fair order is suspended, because Redis has used {percent:.0}% of its maxmemory"));
    }
    let queues_of = |is_posse: bool| {
        let processes = overview.processes.iter().filter(|process| process.is_taking_jobs(Timestamp::now()));
        BTreeSet::from_iter(
            processes.filter(|process| process.is_posse() == is_posse).flat_map(|process| &process.queues),
        )
    };
    for queue in &queues_of(true) & &queues_of(false) {
        // A class's jobs may be in any queue.
        if fair.iter().any(|(subject, _)| !matches!(subject, Subject::Queue(other) if other != queue)) {
            warnings
                .push(format!("fair order is suspended in the queue {queue}, because a plain Sidekiq works it too"));
        }
    }
    Ok(warnings)
}
