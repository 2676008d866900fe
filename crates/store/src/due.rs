//! Moving jobs from `schedule` and `retry` to their queues when their time comes.

use bytes::Bytes;
use posse_config::Settings;
use posse_job::{Job, Timestamp, due, expiry};
use posse_protocol::{Moved, Place, Put, Set};
use serde::Deserialize;

use crate::Error;
use crate::holder::LARGE_FROM;
use crate::link::Link;
use crate::one_move::Origin;
use crate::recovery::READ_BYTES;
use crate::reply::Payload;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::transfer::Transfer;

static READ: Script = script!("read_due");
const SETS: [Set; 2] = [Set::Retry, Set::Schedule];
/// How many are read at first. Their size is not known beforehand, so more are read only after small ones.
const FIRST_BATCH: usize = 100;
const LARGEST_BATCH: usize = 400;

/// Jobs that are due. A set that Redis refuses to read holds up no other.
#[derive(Default)]
struct Due {
    jobs: Vec<Member>,
    refusal: Option<String>,
}

struct Member {
    set: Set,
    payload: Bytes,
    /// `None` if the payload cannot be read.
    job: Option<Job>,
    at: Option<Timestamp>,
}

impl Member {
    fn new(set: Set, Payload(payload): Payload, at: Option<Timestamp>) -> Self {
        Self { set, job: Job::parse(&payload).ok(), payload, at }
    }
}

#[derive(Deserialize)]
struct DueReply {
    jobs: Vec<Payload>,
    times: Vec<f64>,
    refusal: Option<String>,
}

impl<L: Link> Store<L> {
    pub async fn has_due_jobs(&mut self) -> Result<bool, Error> {
        match self.due(1, false).await? {
            Due { jobs, refusal: Some(cause) } if jobs.is_empty() => Err(Error::Refused(cause)),
            Due { jobs, .. } => Ok(!jobs.is_empty()),
        }
    }

    /// Moves all that are due.
    pub async fn enqueue_due_jobs(&mut self, settings: &Settings) -> Result<(), Error> {
        // Writing out the times is an eighth of Redis's work, so they are read only once a job has needed its own.
        let mut wants_times = false;
        // The size of the largest job in the last read.
        let mut largest = None;
        loop {
            let Due { jobs, refusal } = match largest {
                Some(size @ LARGE_FROM..) if !wants_times => self.large_due(READ_BYTES.div_ceil(size)).await?,
                Some(size) if size < READ_BYTES / LARGEST_BATCH => self.due(LARGEST_BATCH, wants_times).await?,
                _ => self.due(FIRST_BATCH, wants_times).await?,
            };
            let now = self.link.now();
            let needs_time = |job: &Job| expiry::counts_from_due_time(job, settings.expires_in(job));
            if !wants_times && jobs.iter().filter_map(|member| member.job.as_ref()).any(needs_time) {
                wants_times = true;
                continue;
            }
            largest = jobs.iter().map(|member| member.payload.len()).max();
            let push = |job: Job, at| {
                let of_class = settings.expires_in(&job);
                Put::push(due::prepare(&expiry::fallen_due(job, at, of_class), now, self.time_unit), now)
            };
            let onward = |Member { set, payload, job, at }| Transfer {
                to: job.map_or(Place::Dead.unchanged(), |job| push(job, at)),
                from: Origin::Member(set, payload),
            };
            let transfers: Vec<_> = jobs.into_iter().map(onward).collect();
            let results = self.transfer_or_bury(&transfers).await?;
            for (transfer, moved) in transfers.iter().zip(&results) {
                match (&transfer.to.place, moved) {
                    (Place::Dead, Moved::Done) => {
                        tracing::error!("a due payload went to dead unchanged, because it cannot be read");
                    }
                    (_, Moved::Blocked(cause) | Moved::BrokenQueue(cause)) => {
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

    /// Like [`due`](Self::due), but without a script, because Lua would hash every byte of each large payload.
    async fn large_due(&mut self, count: usize) -> Result<Due, Error> {
        let mut due = Due::default();
        for set in SETS {
            let words = words![set.key(), "-inf", self.link.now().as_secs_f64(), "LIMIT", 0, count];
            match self.command::<Vec<Payload>>("ZRANGEBYSCORE", words).await {
                Ok(found) => due.jobs.extend(found.into_iter().map(|payload| Member::new(set, payload, None))),
                Err(Error::Refused(cause)) => due.refusal = Some(cause),
                Err(error) => return Err(error),
            }
        }
        Ok(due)
    }

    /// Up to `count` from each set, earliest first. They stay where they are.
    async fn due(&mut self, count: usize, wants_times: bool) -> Result<Due, Error> {
        let call = READ.call().with("sets", SETS.map(Set::key)).with("now", self.link.now().as_secs_f64());
        let found: [DueReply; 2] =
            self.eval(call.with("count", count).with("budget", READ_BYTES).with("wants_times", wants_times)).await?;
        let mut due = Due::default();
        for (set, DueReply { jobs, times, refusal }) in SETS.into_iter().zip(found) {
            let mut times = times.into_iter().map(Timestamp::from_number);
            due.jobs.extend(jobs.into_iter().map(|payload| Member::new(set, payload, times.next().flatten())));
            due.refusal = due.refusal.or(refusal);
        }
        Ok(due)
    }
}
