//! A pool that goes as far as being ready, and takes no job. It is for `posse check --boot`.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use posse_job::retry::Failure;
use posse_protocol::hosted::Capsule;
use posse_protocol::runner::{Launch, Order};
use posse_runner::{Launcher, Report};
use posse_store::Store;
use serde::Serialize;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::first_runner::FirstRunner;
use crate::mold::Mold;
use crate::plan::Plan;
use crate::setup::{Setup, refusal};

/// Shutdown hooks get at least this long, as in a pool.
const LEAST_TIME_TO_END: Duration = Duration::from_secs(5);

/// Its fields are keys of `posse check --boot --json`.
#[derive(Debug, Default, Serialize)]
pub struct Findings {
    pub pool: usize,
    pub sidekiq: Option<String>,
    pub redis: String,
    pub capsules: Vec<Capsule>,
    /// The ports and locks that the app has.
    pub claims: Vec<String>,
    pub due_job_mover: Option<String>,
    pub ignored_patches: Vec<String>,
    pub warnings: Vec<String>,
    /// Whether a daemon or a Sidekiq runs on this host. The app's hooks would disturb its ports and files, so they
    /// were not fired.
    pub has_neighbour: bool,
    /// Whether the app has sidekiq-throttled, whose refused jobs are held back.
    #[serde(skip)]
    pub is_throttled: bool,
}

/// The app stays up until [`end`](Self::end), so that a later pool meets what it has claimed.
pub struct Trial {
    first: FirstRunner,
    /// How long its shutdown hooks may take, if its start-up hooks have fired.
    time_to_end: Option<Duration>,
}

impl Trial {
    /// The mold that a plan's trial needs under `--preload`.
    pub async fn preload(plan: &Plan) -> Result<Option<Mold>, Failure> {
        match plan.mold {
            Some(_) => Mold::load(plan, launcher(plan).map_err(refusal)?).await.map(Some),
            None => Ok(None),
        }
    }

    pub async fn begin(mut plan: Plan) -> Result<(Self, Findings), Failure> {
        plan.settle_password().await;
        let plan = Arc::new(plan);
        let mut first = FirstRunner::new(plan.clone(), launcher(&plan).map_err(refusal)?);
        let (loaded, redis) = first.load().await?;

        let mut store = Store::new(redis.clone());
        let look = async {
            let server = store.inspect().await?;
            let processes = store.processes().await?;
            store.rehearse().await.map(|()| (server, processes))
        };
        let (server, processes) = look.await.map_err(|error| refusal(format!("{redis}: {error}")))?;
        let is_here = |identity: &str| identity.split(':').next() == Some(first.identity.hostname());
        let is_alive =
            |identity: &str| identity.split(':').nth(1).is_some_and(|pid| File::open(format!("/proc/{pid}")).is_ok());
        let has_neighbour = processes.iter().any(|process| is_here(&process.identity) && is_alive(&process.identity));
        let mut findings = Findings {
            pool: plan.number,
            sidekiq: plan.settings.app.as_ref().map(|_| loaded.policy.sidekiq.map(|part| part.to_string()).join(".")),
            redis: redis.to_string(),
            warnings: server.eviction_warning().into_iter().collect(),
            has_neighbour,
            ..Findings::default()
        };

        let trial = if has_neighbour { Launch::WithoutHooks } else { Launch::Trial };
        let Setup { capsules, app, .. } = first.start(trial).await?;
        let queues = capsules.iter().flat_map(|capsule| &capsule.queues).map(|(queue, _)| queue);
        store.check_queues(queues).await.map_err(|error| refusal(format!("{redis}: {error}")))?;
        findings.warnings.extend(app.warnings);
        findings.is_throttled = app.gems.throttled.is_some();
        let (due_job_mover, ignored_patches, claims) = (app.due_job_mover, app.ignored_patches, first.claims.clone());
        let shutdown_timeout = Duration::try_from_secs_f64(app.timeout.unwrap_or_default()).unwrap_or_default();
        let time_to_end = (!has_neighbour).then_some(shutdown_timeout.max(LEAST_TIME_TO_END));
        Ok((Self { first, time_to_end }, Findings { capsules, claims, due_job_mover, ignored_patches, ..findings }))
    }

    /// Lets the app's shutdown hooks undo what its start-up hooks did. The error is a warning that they did not finish.
    pub async fn end(mut self) -> Result<(), String> {
        let Some(limit) = self.time_to_end else { return Ok(()) };
        self.first.order(&Order::Exit);
        let ended = timeout(limit, self.first.next_report()).await;
        ended.map(drop).map_err(|_| format!("the app's shutdown hooks take over {limit:?}, so it would be killed"))
    }
}

fn launcher(plan: &Plan) -> io::Result<(Launcher, mpsc::Receiver<Report>)> {
    Launcher::new(plan.variables(), File::open("/dev/null")?.into())
}
