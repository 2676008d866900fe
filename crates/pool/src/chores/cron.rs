//! Enqueues recurring jobs. Every pool tries each tick, and Redis lets the first through.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use posse_config::Recurring;
use posse_engine::cron::{Reckoning, reckon};
use posse_job::Timestamp;
use posse_protocol::hosted::JobClass;
use posse_protocol::plan::Plan;
use posse_protocol::{Moved, Place};
use posse_store::{Error, LastTick, MAX_SKEW, Origin, Store, Transfer, recurring_job};
use tokio::time::Instant;

use super::retry::Retry;

/// It starts afresh from Redis this often, since any host's clock may have been put back meanwhile.
const REREAD: Duration = Duration::from_secs(10);

pub(super) struct Clock {
    pub store: Store,
    pub retry: Retry,
    pub plan: Arc<Plan>,
    /// What the Ruby app says of the classes in the schedule.
    pub classes: BTreeMap<String, JobClass>,
}

impl Clock {
    pub async fn run(mut self) {
        loop {
            match self.keep_time().await {
                Ok(None) => {}
                Ok(Some(skew)) => {
                    tracing::error!(
                        "this host's clock is {}s ahead of Redis's, so it enqueues no recurring job",
                        skew.as_secs()
                    );
                    tokio::time::sleep(Duration::from_secs(10)).await;
                }
                Err(error) => self.retry.wait("recurring jobs cannot be enqueued", &error).await,
            }
        }
    }

    /// It starts from what Redis has, so it can simply start again. It returns early if this host's clock is ahead.
    async fn keep_time(&mut self) -> Result<Option<Duration>, Error> {
        let plan = self.plan.clone();
        let schedule = plan.settings.own_schedule();
        let last = self.store.last_ticks(&Vec::from_iter(schedule.iter().map(|job| job.name.as_str()))).await?;
        let next_after = |(job, LastTick { at, dropped }): (&&Recurring, LastTick)| {
            if let Some(tick) = dropped.map(|tick| job.cron.show(tick)) {
                tracing::warn!(
                    "the last tick of the recurring job {} was {tick}, which is yet to come; counting from now",
                    job.name
                );
            }
            job.cron.after(at)
        };
        let (mut nexts, began) = (Vec::from_iter(schedule.iter().zip(last).map(next_after)), Instant::now());
        while began.elapsed() < REREAD {
            // One reading serves the whole schedule, so a clock that is set meanwhile moves every entry or none.
            let now = Timestamp::now();
            for (job, next) in schedule.iter().zip(&mut nexts) {
                if let Some(first) = next.filter(|first| *first <= now) {
                    let skew = now.since(self.store.time().await?);
                    if skew > MAX_SKEW {
                        return Ok(Some(skew));
                    }
                    let reckoning = reckon(&job.cron, first, now);
                    self.act_on(job, &reckoning).await?;
                    *next = reckoning.next;
                }
            }
            self.retry.succeeded();
            // The wall clock may be set at any time, so no sleep is long.
            let wait = nexts.iter().flatten().min().map_or(Duration::MAX, |next| next.since(Timestamp::now()));
            tokio::time::sleep(wait.min(Duration::from_secs(1))).await;
        }
        Ok(None)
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
            let prepared = match recurring_job(&self.plan.settings, job, self.classes.get(&job.class).cloned(), *tick) {
                Ok(prepared) => prepared,
                Err(error) => {
                    tracing::error!("the recurring job {} cannot be enqueued: {error}", job.name);
                    continue;
                }
            };
            let jid = prepared.job().jid().into_owned();
            let to = prepared.put(self.store.time_unit);
            match &self.store.transfer(&[Transfer { from: claim(*tick), to }]).await?[..] {
                [Moved::Done] => tracing::info!(class = job.class, jid, "enqueued the recurring job {}", job.name),
                [Moved::Blocked(cause) | Moved::BrokenQueue(cause)] => {
                    tracing::error!("the recurring job {} cannot be enqueued: {cause}", job.name)
                }
                _ => {}
            }
        }
        Ok(())
    }
}
