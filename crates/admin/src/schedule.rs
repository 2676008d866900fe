//! Recurring jobs.

use posse_job::Timestamp;
use posse_protocol::Moved;
use posse_store::{Origin, Transfer, recurring_job};
use serde::Serialize;

use crate::{Admin, Error};

/// The times are in seconds since 1970.
#[derive(Debug, Serialize)]
pub struct Recurrence {
    pub name: String,
    pub class: String,
    pub cron: String,
    /// `None` until it has had a tick under a daemon.
    pub last_at: Option<f64>,
    pub next_at: Option<f64>,
}

impl Admin<'_> {
    pub async fn schedule(&mut self) -> Result<Vec<Recurrence>, Error> {
        let mut found = Vec::new();
        for job in self.settings.own_schedule() {
            // Redis also records when a daemon first had it, which is no tick.
            let is_tick = |at: &Timestamp| {
                Timestamp::from_number(at.as_secs_f64() - 0.5).and_then(|before| job.cron.after(before)) == Some(*at)
            };
            found.push(Recurrence {
                name: job.name.clone(),
                class: job.class.clone(),
                cron: job.cron.to_string(),
                last_at: self.store.last_tick(&job.name).await?.filter(is_tick).map(Timestamp::as_secs_f64),
                next_at: job.cron.after(Timestamp::now()).map(Timestamp::as_secs_f64),
            });
        }
        Ok(found)
    }

    /// Enqueues it once, beside its ticks.
    pub async fn run_now(&mut self, name: &str) -> Result<String, Error> {
        let job = self.settings.own_schedule().into_iter().find(|job| job.name == name);
        let job = job.ok_or_else(|| Error::Missing(format!("there is no recurring job {name}")))?;
        let (class, unit) = (self.store.job_class(&job.class).await?, self.store.apps_time_unit().await?);
        let prepared = recurring_job(self.settings, job, class, Timestamp::now())
            .map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(match self.store.transfer(&[Transfer { from: Origin::New, to: prepared.put(unit) }]).await?.pop() {
            Some(Moved::Duplicate(twin)) => format!("{name} is enqueued already, as {twin}."),
            Some(Moved::Blocked(cause) | Moved::BrokenQueue(cause)) => return Err(Error::Invalid(cause)),
            _ => format!("Enqueued {name} as {}.", prepared.job().jid()),
        })
    }
}
