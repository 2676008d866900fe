//! Enqueues recurring jobs. Every pool tries each tick, and Redis lets the first through.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use posse_catalog::Reason;
use posse_config::{Cron, Recurring, Settings};
use posse_job::{Jid, NewJob, Timestamp};
use posse_runner::protocol::JobClass;
use posse_store::{EnqueueError, Error, Moved, Origin, Place, Prepared, Store, Transfer};
use serde_json::json;

use crate::{control::Plan, outage::Outage};

/// A tick that nobody was there for is enqueued up to this late, which covers a restart of every daemon.
const GRACE: Duration = Duration::from_secs(300);
/// One that is later than this gives way if its job's next tick is due too.
const ON_TIME: Duration = Duration::from_secs(10);

/// A claim from the future would hold up every daemon until then, so a host this far ahead of Redis makes none.
const MAX_SKEW: Duration = Duration::from_secs(60);

/// What the ticks that have come call for.
#[derive(Debug, Default, PartialEq)]
struct Reckoning {
    /// The first tick that is too late, and the time up to which all are.
    missed: Option<(Timestamp, Timestamp)>,
    ticks: Vec<Timestamp>,
    next: Option<Timestamp>,
}

fn reckon(cron: &Cron, first: Timestamp, now: Timestamp) -> Reckoning {
    let missed =
        (now.since(first) > GRACE).then(|| (first, Timestamp::default() + (now.since(Timestamp::default()) - GRACE)));
    let (mut next, mut ticks) = (missed.map_or(Some(first), |(_, end)| cron.after(end)), Vec::new());
    while let Some(tick) = next.filter(|tick| *tick <= now) {
        ticks.pop_if(|earlier| now.since(*earlier) > ON_TIME);
        ticks.push(tick);
        next = cron.after(tick);
    }
    Reckoning { missed, ticks, next }
}

pub(super) struct Clock {
    pub store: Store,
    pub outage: Outage,
    pub plan: Arc<Plan>,
    /// What the Ruby app says of the classes in the schedule.
    pub classes: BTreeMap<String, JobClass>,
}

impl Clock {
    pub async fn run(mut self) {
        loop {
            match self.keep_time().await {
                Ok(skew) => {
                    tracing::error!(
                        "this host's clock is {}s ahead of Redis's, so it enqueues no recurring job",
                        skew.as_secs()
                    );
                    tokio::time::sleep(ON_TIME).await;
                }
                Err(error) => self.outage.endure(&error).await,
            }
        }
    }

    /// It starts from what Redis has, so after any error it can simply start again. It returns only with a skew.
    async fn keep_time(&mut self) -> Result<Duration, Error> {
        let plan = self.plan.clone();
        let schedule = plan.settings.own_schedule();
        let last = self.store.last_ticks(schedule.iter().map(|job| job.name.as_str()), Timestamp::now()).await?;
        let mut nexts: Vec<_> = schedule.iter().zip(last).map(|(job, last)| job.cron.after(last)).collect();
        loop {
            for (job, next) in schedule.iter().zip(&mut nexts) {
                if let Some(first) = next.filter(|first| *first <= Timestamp::now()) {
                    let now = Timestamp::now();
                    let skew = now.since(self.store.time().await?);
                    if skew > MAX_SKEW {
                        return Ok(skew);
                    }
                    let reckoning = reckon(&job.cron, first, now);
                    self.act_on(job, &reckoning).await?;
                    *next = reckoning.next;
                }
            }
            self.outage.end();
            // The wall clock may be set at any time, so no sleep is long.
            let wait = nexts.iter().flatten().min().map_or(Duration::MAX, |next| next.since(Timestamp::now()));
            tokio::time::sleep(wait.min(Duration::from_secs(1))).await;
        }
    }

    async fn act_on(&mut self, job: &Recurring, reckoning: &Reckoning) -> Result<(), Error> {
        let claim = |tick| Origin::Tick(job.name.clone(), tick);
        if let Some((first, end)) = reckoning.missed {
            let skips = [first, end].map(|tick| Transfer { from: claim(tick), to: Place::Nowhere.unchanged() });
            if self.store.transfer(&skips).await?.first() == Some(&Moved::Done) {
                tracing::warn!(
                    "the recurring job {} was missed from {}, and is not made up",
                    job.name,
                    job.cron.show(first)
                );
            }
        }
        for tick in &reckoning.ticks {
            let prepared = match self.prepare(job, *tick) {
                Ok(prepared) => prepared,
                Err(error) => {
                    tracing::error!("the recurring job {} cannot be enqueued: {error}", job.name);
                    continue;
                }
            };
            let jid = prepared.job().jid().into_owned();
            match self.store.transfer(&[Transfer { from: claim(*tick), to: prepared.into_put() }]).await?[..] {
                [Moved::Done] => tracing::info!(class = job.class, jid, "enqueued the recurring job {}", job.name),
                [Moved::Blocked] => {
                    tracing::error!("the recurring job {} has a queue whose key is not a list", job.name)
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn prepare(&self, job: &Recurring, tick: Timestamp) -> Result<Prepared, EnqueueError> {
        let (settings, class): (&Settings, _) = (&self.plan.settings, self.classes.get(&job.class));
        let route = settings.router.route(&job.class);
        let own_queue = class.and_then(|class| class.queue.as_deref()).filter(|_| route.reason == Reason::Unknown);
        let queue = job.queue.as_deref().or(own_queue).unwrap_or(&route.queue);

        let date = job.date_as_argument.then(|| json!(Timestamp::now().as_secs_f64()));
        let args: Vec<_> = job.args.iter().cloned().chain(date).collect();
        let new = match class.and_then(|class| class.wrapper.as_deref()) {
            None if !job.active_job => NewJob::new(&job.class, args)?,
            wrapper => {
                let envelope = json!({
                    "job_class": job.class, "job_id": Jid::random(), "queue_name": queue, "arguments": args,
                    "executions": 0, "exception_executions": {},
                });
                let wrapper = wrapper.unwrap_or("ActiveJob::QueueAdapters::SidekiqAdapter::JobWrapper");
                NewJob::new(wrapper, [envelope])?.option("wrapped", job.class.as_str())
            }
        };
        let new = new.queue(queue).option("retry", job.retry.clone()).option("scheduled_at", tick.as_secs_f64());
        Prepared::new(settings, new.meta("caller_id", "Cronjob"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_ticks_give_way_to_the_last_and_old_ones_are_missed() {
        let at = |seconds: u64| Timestamp::default() + Duration::from_secs(1_800_000_000 + seconds);
        for (cron, now, missed, ticks, next) in [
            ("* * * * * * UTC", 2, None, &[0, 1, 2][..], 3),
            ("* * * * * UTC", 200, None, &[180], 240),
            ("0 * * * * UTC", 300, None, &[0], 3600),
            ("0 * * * * UTC", 301, Some(1), &[], 3600),
            ("0 * * * * UTC", 7210, Some(6910), &[7200], 10_800),
        ] {
            let ticks = ticks.iter().map(|tick| at(*tick)).collect();
            let expected = Reckoning { missed: missed.map(|end| (at(0), at(end))), ticks, next: Some(at(next)) };
            assert_eq!(reckon(&cron.parse().unwrap(), at(0), at(now)), expected);
        }
    }
}
