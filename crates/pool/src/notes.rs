//! The words for what an engine wants an operator to hear.

use posse_engine::boot::TOO_SLOW;
use posse_engine::{Note, Reason};
use posse_job::Job;
use posse_protocol::RunnerId;
use posse_protocol::runner::Event;
use tracing::{error, info, warn};

use crate::runners::Runners;

/// `number` is the pool's. What every pool would say alike is said by the first.
pub(crate) fn log(note: &Note, runners: &Runners, number: usize) {
    let pid = |runner: &_| runners.pid(*runner);
    match note {
        Note::Replacing(reason) => replacing(reason, number),
        Note::RunnerReady(runner) => info!(pid = pid(runner), "runner ready"),
        Note::RunnerGone { runner, crash: Some(how), .. } => error!(pid = pid(runner), "the runner ended with {how}"),
        Note::RunnerGone { .. } => {}
        Note::RunnerRefused(failure) => posse_log::failure("a runner cannot start", failure),
        Note::BootTimedOut(runner) => error!(pid = pid(runner), "{TOO_SLOW}"),
        Note::HooksTimedOut(runner) => {
            warn!(pid = pid(runner), "the app's shutdown or exit hooks have run out of time; killing the runner");
        }
        Note::Silent(runner) => warn!(pid = pid(runner), "the runner does not answer, and gets no jobs until it does"),
        Note::Answering(runner) => info!(pid = pid(runner), "the runner answers again"),
        Note::Frozen(runner, silence) => {
            error!(pid = pid(runner), "the runner has been frozen for {silence:?}; killing it");
        }
        Note::Stalled(runner) => {
            error!(pid = pid(runner), "the runner has a free thread and starts no job; replacing it")
        }
        Note::OverMemory { runner, bytes, limit, running } => warn!(
            pid = pid(runner),
            rss_bytes = bytes,
            running_jobs = running.iter().map(line_for).collect::<String>(),
            "rss memory limit exceeded: {} MiB is over {} MiB; replacing the runner",
            bytes >> 20,
            limit >> 20
        ),
        Note::Interrupting { runner, count, cause, is_stop: false } => {
            warn!(pid = pid(runner), count, "interrupting the runner's jobs, because of {cause}");
        }
        Note::Interrupting { count, .. } => {
            warn!(count, "the shutdown timeout has passed; interrupting the jobs that still run");
        }
        Note::Evicting(runner, time) => warn!(
            pid = pid(runner),
            "the pool needs a new runner and has no room for it, so this one has {time:?} to finish its jobs"
        ),
        Note::InSequence(reason) => {
            info!("the app {reason}, so the runners of pool {number} are replaced in sequence; see --replace")
        }

        Note::Overdue(job, limit) => about(job, &format!("the job ran past its time limit of {limit:?}; stopping it")),
        Note::Stuck(job) => about(job, "the job goes on past its time limit; replacing its runner"),
        Note::StuckInHooks(job) => about(job, "the hooks of this failed job do not return; replacing its runner"),
        Note::Isolating(job) => about(job, "the job's runner has ended under it repeatedly, so it gets one to itself"),
        Note::HiddenFromReaper(job) => about(
            job,
            "a pause or a limit holds this job back where sidekiq-unique-jobs' reaper cannot see it, so its lock may \
             be freed; give the class one or the other, or use Posse's own deduplication",
        ),
        Note::Died { job, is_kept: true, .. } => about(job, "the job has no retries left, and goes to dead"),
        Note::Died { .. } => {}
        Note::StuckInMiddleware(job) => {
            about(job, "the app's client middleware does not return for this due job; replacing its runner");
        }
        Note::SkipsMiddleware(job) => {
            about(job, "this due job has hung or crashed the app's client middleware, so it is enqueued without that");
        }
        Note::StoppedByMiddleware(job) => {
            let (class, jid) = job.label();
            info!(class, jid, "the app's client middleware has stopped this due job, so it is not enqueued");
        }
        Note::Unheeded(job) => about(job, "the job is cancelled and has not stopped, so it is being stopped"),
        Note::AskedToReload => info!("pool {number} has been asked, through Redis, to have the daemon reload"),
        Note::Outdated => info!("the app has other queues or threads now, so pool {number} is replaced"),
        Note::QuietBeforeStart => info!("pool {number} is quiet before it has started, so its app is ended"),
        Note::MoldLost(cause) => error!("{cause}; loading it again"),
        Note::StockEnded(cause) => info!(pid = pid(&RunnerId::FIRST), "{cause}"),
        Note::AwaitingJobs(count, time) => {
            info!(count, "pool {number} waits up to {time:?} for its running jobs: {count}")
        }
        Note::Unreadable(cause) => error!("a payload goes to dead unchanged, because {cause}"),
        Note::Oversized(count) => error!(count, "jobs larger than --max-job-size were moved to dead"),
        Note::RunningJobs(count) => warn!(count, "jobs running in pool {number}: {count}"),

        Note::FoundQueues(queues) => {
            info!("sidekiq-limit_fetch has found more queues to work: {:.1000}", queues.join(", "));
        }
        Note::Crowded => tracing::warn!(
            "fair order is suspended, because Redis has used over {:.0}% of its maxmemory; jobs run in plain order",
            100.0 * posse_store::CROWDED_FROM
        ),
        Note::Uncrowded => tracing::info!("fair order is back, because Redis has memory for it again"),
        Note::Shared(queue) => {
            warn!("fair order is suspended in the queue {queue}, so that a plain Sidekiq that works it gets its share");
        }
        Note::Unshared(queue) => info!("fair order is back in the queue {queue}, because no plain Sidekiq works it"),
        Note::Paused(_) | Note::Resumed(_) | Note::Untracked if number > 0 => {}
        Note::Paused(target) => warn!("paused {target}"),
        Note::Resumed(target) => info!("resumed {target}"),
        Note::Untracked => {
            warn!(
                "Redis refused RESP3 or CLIENT TRACKING, so idle queues are polled; allow +client|tracking and +hello in its ACL"
            );
        }
        Note::Refused(cause) => error!("pool {number} cannot work, because Redis refuses: {cause}"),
        Note::BeatRefused(cause) => {
            error!("the heartbeat of pool {number} is incomplete, because Redis refuses: {cause}")
        }
        Note::SourceRefused(source, cause) => {
            error!("no job can be taken from {source}, because Redis refuses: {cause}")
        }
        Note::PlaceRefused { job, cause, is_held } => {
            let (class, jid) = job.label();
            let fate = if *is_held { "this job and any like it stay held" } else { "the job goes to dead" };
            error!(class, jid, "{fate}, because Redis refuses: {cause}")
        }
        Note::SourceAccepted(source) => info!("jobs can be taken from {source} again"),
        Note::Accepted => info!("Redis accepts the requests of pool {number} again"),
        Note::WritingBack(count) => {
            warn!(count, "Redis has forgotten {count} jobs of pool {number}; writing them back")
        }
        Note::Orphaned => error!("the supervisor is gone, so this pool is stopping its jobs and handing them back"),
        Note::LeaseLost => error!("pool {number} lost its lease, and its jobs were recovered; stopping them here"),
    }
}

/// Logs a line that the app wrote before the pool had a job log.
pub(crate) fn relay_while_loading(event: Event) {
    match event {
        Event::Logged { level, message, stream, .. } => posse_log::at(level, &message, stream.as_deref()),
        Event::Wrote { level, fields, .. } => posse_log::loading(level, *fields),
        _ => {}
    }
}

fn replacing(reason: &Reason, number: usize) {
    let start = format!("pool {number} starts a new runner, because");
    match reason {
        Reason::StoppedJob(job, exception) => {
            let (class, jid) = job.label();
            info!(class, jid, "{start} stopping this job with {exception} may have left the old runner in a bad state");
        }
        Reason::StuckJob => info!("{start} the old runner has a job that does not stop"),
        Reason::Memory => info!("{start} the old runner is over its memory limit"),
        Reason::Suspect => info!("{start} a job that has met repeated crashes needs a runner to itself"),
        Reason::Stalled => info!("{start} the old runner starts no job"),
        Reason::Signalled => warn!("{start} the old runner was signalled to stop"),
        Reason::Frozen => info!("{start} the old runner was frozen"),
        Reason::Crash(how) => info!("{start} the old runner was lost to {how}"),
        Reason::FailedStart => info!("{start} the last one did not become ready"),
    }
}

fn about(job: &Job, message: &str) {
    let (class, jid) = job.label();
    warn!(class, jid, "{message}");
}

fn line_for(job: &Job) -> String {
    format!("{:.200} JID-{:.200}", job.class(), job.jid()).replace('\n', " ") + "\n"
}
