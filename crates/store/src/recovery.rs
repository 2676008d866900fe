//! Returning the jobs of a pool that has stopped. Any number of recoverers may work at once, or die midway.

use bytes::Bytes;
use posse_job::suspect::{self, Suspect};
use posse_job::{Job, Timestamp, expiry};
use posse_protocol::{Counter, Identity, Lane, Moved, Put, Source, Subject, Waitlist};

use crate::exchange::Slot;
use crate::keys::Field;
use crate::link::Link;
use crate::one_move::{From, Origin};
use crate::reply::Payload;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::transfer::Transfer;
use crate::{Error, keys};

static REVOKE: Script = script!("revoke");
static READ: Script = script!("read_held");
static FORGET: Script = script!("forget");
static RESTORE: Script = script!("restore");
static FREE_SLOTS: Script = script!("free_slots");

/// The most that one reply with payloads carries, give or take a job.
pub(crate) const READ_BYTES: usize = 4 << 20;

/// How a pool has stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Death<'a> {
    /// Its lease ran out. It may yet be alive.
    Presumed,
    /// Its process has ended like this, and so has everything that ran its jobs.
    Crash(&'a str),
    /// The same, but in good order, so that its jobs get no blame.
    Orderly,
}

impl<L: Link> Store<L> {
    /// Returns a pool's jobs to the front of where they came from, and removes the pool. Says how many there were.
    ///
    /// If Redis refuses a job for now, the job and the pool stay, so that a later recovery tries again.
    pub async fn recover(&mut self, identity: &Identity, death: Death<'_>) -> Result<u64, Error> {
        let key = keys::held(identity);
        let named = |script: &'static Script| script.call().with("identity", identity).with("held", &key);
        let fields: Option<Vec<String>> =
            self.eval(named(&REVOKE).with("is_certain", death != Death::Presumed)).await?;
        let Some(fields) = fields else { return Ok(0) };
        let mut holds = Vec::from_iter(fields.into_iter().filter_map(keys::read_field));
        holds.sort_by_key(|field| std::cmp::Reverse(field.hold.id));

        let mut count = 0;
        let mut refusal = None;
        while !holds.is_empty() {
            let (found, now) = (self.read_held(identity, &mut holds).await?, self.link.now());
            let slots: Vec<_> = found.iter().flat_map(|(field, payload)| slots_of(field, payload)).collect();
            let transfer = |(Field { text, hold }, payload): (Field, Bytes)| Transfer {
                from: Origin::Held { key: key.clone(), field: text, large: keys::large_of(identity, &hold) },
                to: homeward(hold.source, &payload, death, now),
            };
            let transfers = Vec::from_iter(found.into_iter().map(transfer));
            let results = self.transfer(&transfers).await?;
            self.bury(&transfers, &results, |moved| matches!(moved, Moved::BrokenQueue(_))).await?;
            // Any sooner, and a later job could take the slot of one that is not back at the front yet.
            self.eval::<()>(FREE_SLOTS.call().with("held", &key).with("slots", slots)).await?;
            for moved in results {
                match moved {
                    Moved::Gone => {}
                    Moved::Blocked(cause) => refusal = Some(cause),
                    _ => count += 1,
                }
            }
        }
        if count > 0 {
            tracing::warn!(
                count,
                identity = identity.as_str(),
                "recovered {count} jobs from the stopped pool {identity}"
            );
        }
        if let Some(cause) = refusal {
            return Err(Error::Refused(cause));
        }
        self.eval::<bool>(named(&FORGET).with("host_slot", keys::host_slot(identity))).await?;
        Ok(count)
    }

    /// Reads a batch of held jobs, and removes them from the start of `holds`.
    pub(crate) async fn read_held(
        &mut self,
        identity: &Identity,
        holds: &mut Vec<Field>,
    ) -> Result<Vec<(Field, Bytes)>, Error> {
        let origin = |Field { text, hold }: &Field| From::Held {
            key: Some(keys::held(identity)),
            field: text.clone(),
            large: keys::large_of(identity, hold),
        };
        let call = READ.call().with("jobs", Vec::from_iter(holds.iter().take(200).map(origin)));
        let payloads: Vec<Option<Payload>> = self.eval(call.with("budget", READ_BYTES)).await?;
        let read = holds.drain(..payloads.len().clamp(1, holds.len())).zip(payloads);
        Ok(read.filter_map(|(hold, payload)| Some((hold, payload?.0))).collect())
    }

    pub(crate) async fn held_fields(&mut self, identity: &Identity) -> Result<Vec<Field>, Error> {
        let fields: Vec<String> = self.command("HKEYS", words![keys::held(identity)]).await?;
        Ok(fields.into_iter().filter_map(keys::read_field).collect())
    }

    /// Shows `visit` where each of a pool's jobs came from, and its payload, in the order of their taking.
    pub(crate) async fn each_held(
        &mut self,
        pool: &Identity,
        mut visit: impl FnMut(&Source, Bytes),
    ) -> Result<(), Error> {
        let mut fields = self.held_fields(pool).await?;
        fields.sort_by_key(|field| field.hold.id);
        while !fields.is_empty() {
            for (field, payload) in self.read_held(pool, &mut fields).await? {
                visit(&field.hold.source, payload);
            }
        }
        Ok(())
    }

    /// The pools whose leases have run out, by Redis's clock.
    pub async fn lapsed_pools(&mut self) -> Result<Vec<Identity>, Error> {
        let now = self.time().await?.as_micros() / 1000;
        self.command("ZRANGEBYSCORE", words![keys::LEASES, "-inf", now]).await
    }

    /// Puts back the jobs that a command set aside before it died.
    pub async fn restore_strays(&mut self) -> Result<(), Error> {
        self.restore_asides("").await
    }

    /// It does nothing while a command with another token has the turn.
    pub(crate) async fn restore_asides(&mut self, token: &str) -> Result<(), Error> {
        while self.eval(RESTORE.call().with("token", token)).await? {}
        Ok(())
    }
}

/// Every slot that a held job may have.
fn slots_of(Field { text, hold }: &Field, payload: &[u8]) -> Vec<Slot> {
    let class = Job::parse(payload).ok().map(|job| Subject::Class(job.class().into()));
    let (queue, mut slots) = (hold.source.queue().cloned().map(Subject::Queue), Vec::new());
    for subject in class.into_iter().chain(queue) {
        for key in [None].into_iter().chain(hold.source.lane().map(|lane| Some(lane.key))) {
            let counter = Counter { subject: subject.clone(), key };
            slots.push(Slot { key: keys::slots(&counter), field: text.clone() });
        }
    }
    slots
}

/// Nobody knows which of a lost pool's jobs were running, so the loss goes on the record of each.
fn homeward(mut source: Source, payload: &[u8], death: Death<'_>, now: Timestamp) -> Put {
    let is_from_lane = source.waitlist().is_some();
    let marked = Job::parse(payload).ok().filter(|_| source.queue().is_some()).map(|job| match death {
        Death::Presumed => suspect::after_loss(&job, "a lapsed lease", is_from_lane),
        Death::Crash(cause) => suspect::after_loss(&job, cause, is_from_lane),
        // Redis may have missed the outcome of a run, and a job that has run must not expire.
        Death::Orderly => expiry::mark_started(&job),
    });
    if let Some(job) = &marked
        && let Some(suspect) = Suspect::of(job)
        && let Source::Lane(Lane { list, .. }) = &mut source
        && list.isolation != suspect.isolation()
    {
        *list = Waitlist::new(&job.class(), list.queue.clone(), suspect.isolation());
    }
    source.home(now).with_any(marked)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recovered_job_never_expires_because_it_may_have_run() {
        for death in [Death::Presumed, Death::Crash("SIGKILL"), Death::Orderly] {
            let put = homeward(Source::Queue("default".into()), br#"{"expires_at":1}"#, death, Timestamp::default());
            assert_eq!(expiry::deadline(&put.job.unwrap(), None), None, "{death:?}");
        }
    }
}
