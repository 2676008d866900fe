//! Where fair order has given way, or blurs a count, in words.

use std::collections::BTreeSet;

use posse_job::Timestamp;
use posse_protocol::{Pause, Subject, Target};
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
    warnings.extend(uncounted_pauses(overview));
    Ok(warnings)
}

/// A job that was sorted into a shared lane before its class was paused stays there until its turn comes.
fn uncounted_pauses(overview: &Overview) -> Option<String> {
    let is_of_classes = |pause: &Pause| matches!(pause.target, Target::Class(_) | Target::Query(_));
    let mixed: usize =
        overview.waitlists.iter().filter(|(list, _)| list.is_shared()).map(|(_, lanes)| lanes.size).sum();
    (mixed > 0 && overview.controls.paused(Timestamp::now()).any(is_of_classes)).then(|| {
        format!(
            "some of the {mixed} jobs that wait for their turn may be of a paused class; none of those will start, \
             but each is counted as paused only once its turn has come"
        )
    })
}
