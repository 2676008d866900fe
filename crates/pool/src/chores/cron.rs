//! Enqueues recurring jobs. Every pool tries each tick, and Redis lets the first through.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use posse_catalog::Reason;
use posse_config::{Recurring, Settings};
use posse_engine::cron::{Reckoning, reckon};
use posse_job::{Jid, NewJob, Timestamp};
use posse_protocol::{Moved, Place, runner::JobClass};
use posse_store::{EnqueueError, Error, Origin, Prepared, Store, Transfer};
use serde_json::json;

use crate::{outage::Outage, plan::Plan};

/// A claim from the future would hold up every daemon until then, so a host this far ahead of Redis makes none.
const MAX_SKEW: Duration = Duration::from_secs(60);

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
                    tokio::time::sleep(Duration::from_secs(10)).await;
                }
                Err(error) => self.outage.endure("recurring jobs cannot be enqueued", &error).await,
            }
        }
    }

    /// It starts from what Redis has, so after any error it can simply start again. It returns only with a skew.
    async fn keep_time(&mut self) -> Result<Duration, Error> {
        let plan = self.plan.clone();
        let schedule = plan.settings.own_schedule();
        let last = self.store.last_ticks(&Vec::from_iter(schedule.iter().map(|job| job.name.as_str()))).await?;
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
            match &self.store.transfer(&[Transfer { from: claim(*tick), to: prepared.into_put() }]).await?[..] {
                [Moved::Done] => tracing::info!(class = job.class, jid, "enqueued the recurring job {}", job.name),
                [Moved::Blocked(cause)] => {
                    tracing::error!("the recurring job {} cannot be enqueued: {cause}", job.name)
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
