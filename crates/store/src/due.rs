//! Moving jobs from `schedule` and `retry` to their queues when their time comes.

use bytes::Bytes;
use posse_config::Settings;
use posse_job::{Job, Timestamp, due, expiry};
use posse_protocol::{Moved, Place, Put, Set};

use crate::Error;
use crate::link::Link;
use crate::recovery::READ_BYTES;
use crate::reply::Reply;
use crate::script::{Script, script};
use crate::store::Store;
use crate::transfer::{Origin, Transfer};

static READ: Script = script!("read_due");
const SETS: [Set; 2] = [Set::Retry, Set::Schedule];
/// How many are read at first. Their size is not known beforehand, so more are read only after small ones.
const FIRST_BATCH: usize = 100;
const LARGEST_BATCH: usize = 400;

/// Jobs that are due. A set that Redis refuses to read holds up no other.
#[derive(Default)]
struct Due {
    jobs: Vec<(Set, Bytes, Option<Timestamp>)>,
    refusal: Option<String>,
}

impl<L: Link> Store<L> {
    pub async fn has_due_jobs(&mut self) -> Result<bool, Error> {
        match self.due(1).await? {
            Due { jobs, refusal: Some(cause) } if jobs.is_empty() => Err(Error::Refused(cause)),
            Due { jobs, .. } => Ok(!jobs.is_empty()),
        }
    }

    /// Moves all that are due.
    pub async fn enqueue_due_jobs(&mut self, settings: &Settings) -> Result<(), Error> {
        let mut count = FIRST_BATCH;
        loop {
            let (Due { jobs, refusal }, now) = (self.due(count).await?, self.link.now());
            let are_small = jobs.iter().all(|(_, payload, _)| payload.len() < READ_BYTES / LARGEST_BATCH);
            count = if are_small { LARGEST_BATCH } else { FIRST_BATCH };
            let push = |job: Job, at| {
                let of_class = settings.expires_in(&job);
                Put::push(due::prepare(&expiry::fallen_due(job, at, of_class), now, self.time_unit), now)
            };
            let onward = |(set, payload, at): (Set, Bytes, _)| Transfer {
                to: Job::parse(&payload).map_or(Place::Dead.unchanged(), |job| push(job, at)),
                from: Origin::Member(set, payload),
            };
            let transfers: Vec<_> = jobs.into_iter().map(onward).collect();
            let results = self.transfer_or_bury(&transfers).await?;
            for (transfer, moved) in transfers.iter().zip(&results) {
                match (&transfer.to.place, moved) {
                    (Place::Dead, Moved::Done) => {
                        tracing::error!("a due payload went to dead unchanged, because it cannot be read");
                    }
                    (_, Moved::Blocked(cause)) => {
                        tracing::error!("a due job went to dead, because Redis said: {cause}")
                    }
                    _ => {}
                }
            }
            // If another pool got to all of them first, it will see to the rest as well.
            if results.iter().all(|moved| *moved == Moved::Gone) {
                return refusal.map_or(Ok(()), |cause| Err(Error::Refused(cause)));
            }
        }
    }

    /// Up to `count` from each set, earliest first. They stay where they are.
    async fn due(&mut self, count: usize) -> Result<Due, Error> {
        let call = READ.call().with("sets", SETS.map(Set::key)).with("now", self.link.now().as_secs_f64());
        let found = self.eval(call.with("count", count).with("budget", READ_BYTES)).await?;
        let mut due = Due::default();
        for (set, mut found) in SETS.into_iter().zip(found.items()) {
            let read =
                |(job, at): (Reply, Reply)| Some((set, job.bytes()?, at.float().and_then(Timestamp::from_number)));
            due.jobs.extend(found.field("jobs").pairs().filter_map(read));
            due.refusal = due.refusal.or(found.field("refusal").text_if_any());
        }
        Ok(due)
    }
}
