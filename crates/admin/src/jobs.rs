//! Listing stored jobs.

use std::ops::ControlFlow;

use posse_config::Settings;
use posse_job::{Job, Timestamp, compression};
use posse_log::{filter_arguments, holds_arguments, redact_value};
use posse_store::{Location, Stored};

use crate::{Admin, Error, Filter};

const FILTERED: &str = "[FILTERED]";

impl Admin<'_> {
    /// Shows `visit` each job that matches, the next to run first, with its `place`, `time` and `posse_key`.
    pub async fn jobs(
        &mut self,
        filter: &Filter,
        is_unfiltered: bool,
        mut visit: impl FnMut(Job) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let (matcher, settings) = (self.vet(filter).await?, self.settings);
        let show = |location: &Location, stored: &Stored, job: Option<Job>| {
            let key = matcher.paths.key_at(location, job.as_ref());
            let job = describe(location, stored, job, is_unfiltered, settings);
            visit(key.into_iter().fold(job.edit(), |edit, key| edit.set("posse_key", key.to_string())).finish())
        };
        self.walk(&matcher, show).await
    }

    /// The same for the jobs that are running, or about to. Their `place` is `running`, and they have a `process`.
    pub async fn running_jobs(&mut self, filter: &Filter, is_unfiltered: bool) -> Result<Vec<Job>, Error> {
        let matcher = self.matcher(filter).await?;
        let mut found = Vec::from_iter(self.held(&matcher).await?.into_iter().map(|job| (job, None)));
        // Beats say who runs what, and are all that is known of a plain Sidekiq.
        for process in self.store.processes().await? {
            for running in self.store.running(&process).await? {
                let (location, since) =
                    (Location::Queue(running.queue.as_str().into()), Some((process.identity.clone(), running.since)));
                match found.iter_mut().find(|(job, _)| job.jid() == running.job.jid()) {
                    Some((_, slot)) => *slot = since,
                    None if process.is_posse()
                        || !location.queue().is_some_and(|queue| matcher.scope.covers(queue)) => {}
                    None => {
                        found.extend(matcher.matches(&location, Some(&running.job)).then_some((running.job, since)))
                    }
                }
            }
        }
        let show = |(job, since): (Job, Option<(String, Timestamp)>)| {
            let stored = Stored { payload: job.to_bytes(), score: since.as_ref().map(|(_, at)| at.as_secs_f64()) };
            let shown = describe(&Location::Queue(job.queue()), &stored, Some(job), is_unfiltered, self.settings);
            shown.edit().set("place", "running").set("process", since.map(|(process, _)| process)).finish()
        };
        Ok(found.into_iter().map(show).collect())
    }
}

/// The payload as it may be shown: inflated, filtered, and with where it is.
fn describe(location: &Location, stored: &Stored, job: Option<Job>, is_unfiltered: bool, settings: &Settings) -> Job {
    let inflate = |job: &Job| compression::inflate(job, settings.max_job_size).ok();
    let job = job.unwrap_or_else(|| {
        let raw = String::from_utf8_lossy(&stored.payload);
        Job::empty().edit().set("class", "(unreadable)").set("args", vec![raw]).finish()
    });
    let job = compression::is_compressed(&job).then(|| inflate(&job)).flatten().unwrap_or(job);
    // Sidekiq packs a backtrace as GitLab packs arguments.
    let backtrace = job
        .text("error_backtrace")
        .and_then(|packed| inflate(&Job::empty().edit().set("compressed", true).set("args", vec![packed]).finish()));

    let time = stored.score.and_then(Timestamp::from_number).or(job.waiting_since());
    let time = time.map(|time| format!("{:.0}", jiff::Timestamp::from(time)));
    let mut edit = job.edit().set("place", location.to_string()).set("time", time);
    if let Some(reason) = location.reason() {
        edit = edit.set("reason", reason);
    }
    if let Some(backtrace) = &backtrace {
        edit = edit.set_raw("error_backtrace", backtrace.args());
    }
    if is_unfiltered { edit.finish() } else { filtered(&edit.finish(), settings) }
}

/// Without its arguments, or the copies of them that its other members may have.
fn filtered(job: &Job, settings: &Settings) -> Job {
    let loggable = settings.workers.get(&*job.class()).map_or(&[][..], |options| &options.loggable_arguments);
    let arguments = if settings.log_arguments { filter_arguments(job, loggable) } else { vec![FILTERED.into()] };
    let hidden = |key: &str, json: &str| {
        if key.starts_with("cattr") || holds_arguments(key) {
            return Some(FILTERED.into());
        }
        let Ok(value) = serde_json::from_str(json) else { return Some(FILTERED.into()) };
        Some(redact_value(&value)).filter(|redacted| *redacted != value)
    };
    let others = job.members().filter(|(key, _)| *key != "args");
    let changes = others.filter_map(|(key, json)| Some((key, hidden(key, json)?))).take(100);
    changes.fold(job.edit().set("args", arguments), |edit, (key, value)| edit.set(key, value)).finish()
}
