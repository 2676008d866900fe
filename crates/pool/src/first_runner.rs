//! A pool's first runner, up to the point where the app's settings are final and an engine can be made from them.

use std::sync::Arc;
use std::time::Duration;

use posse_config::Redis;
use posse_engine::{Config, Engine};
use posse_job::Jid;
use posse_job::retry::Failure;
use posse_protocol::hosted::Hosted;
use posse_protocol::runner::{Event, Launch, Order};
use posse_protocol::{Identity, RunnerId};
use posse_runner::{Launcher, Report};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::plan::Plan;
use crate::runners::Runners;
use crate::setup::{Setup, choose_redis, refusal};

pub(crate) struct FirstRunner {
    pub identity: Identity,
    pub runners: Runners,
    pub reports: mpsc::Receiver<Report>,
    /// The ports and locks that it was last seen to have.
    pub claims: Vec<String>,
    /// What it has said that only an engine can act on.
    pub unheard: Vec<Event>,
    plan: Arc<Plan>,
}

impl FirstRunner {
    pub fn new(plan: Arc<Plan>, (launcher, reports): (Launcher, mpsc::Receiver<Report>)) -> Self {
        let hostname =
            std::env::var("DYNO").unwrap_or_else(|_| rustix::system::uname().nodename().to_string_lossy().into_owned());
        let identity =
            Identity::from(format!("{hostname}:{}:{:.12}", std::process::id(), Jid::random().to_string()).as_str());
        let runners = Runners::new(launcher, plan.clone(), identity.clone());
        Self { identity, runners, reports, claims: Vec::new(), unheard: Vec::new(), plan }
    }

    /// Loads the app, and says which Redis it uses.
    pub async fn load(&mut self) -> Result<(Hosted, Redis), Failure> {
        let plan = self.plan.clone();
        let mold = async {
            while plan.mold.as_ref().is_some_and(|mold| posse_runner::fork::connect(mold).is_err()) {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(plan.settings.boot_timeout, mold).await.map_err(|_| refusal(Engine::TOO_SLOW))?;
        self.runners.launch(RunnerId::FIRST, Config::kinds_for(&plan.settings)[0]).map_err(refusal)?;
        let app = self.next_report().await?;
        let redis = choose_redis(&plan.settings, app.redis.clone()).map_err(refusal)?;
        self.runners.use_redis(&redis);
        self.runners.excuse_ports(app.busy_ports.clone());
        Ok((app, redis))
    }

    /// Fires the app's start-up hooks.
    pub async fn start(&mut self, launch: Launch) -> Result<Setup, Failure> {
        let threads = Setup::capsules(&self.plan, &Hosted::default()).iter().map(|capsule| capsule.concurrency).sum();
        self.order(&Order::Start { threads, launch });
        let app = self.next_report().await?;
        Setup::new(&self.plan, app).map_err(refusal)
    }

    pub fn order(&mut self, order: &Order) {
        self.runners.with(RunnerId::FIRST, |runner| runner.order(order));
        self.runners.flush();
    }

    /// Waits for `Booted` or `Ready`. The end of the runner is an error.
    pub async fn next_report(&mut self) -> Result<Hosted, Failure> {
        let limit = self.plan.settings.boot_timeout;
        timeout(limit, self.listen()).await.map_err(|_| refusal(Engine::TOO_SLOW))?
    }

    async fn listen(&mut self) -> Result<Hosted, Failure> {
        let (mut refused, mut app) = (None, None);
        while let Some((_, events)) = self.reports.recv().await {
            for event in events {
                match event {
                    Event::Booted(hosted) | Event::Ready(hosted) => app = Some(*hosted),
                    Event::Claims(claims) => self.claims = claims,
                    Event::Refused(failure) => refused = Some(*failure),
                    Event::Exited(cause) => {
                        return Err(refused.unwrap_or_else(|| refusal(format!("the app's process ended with {cause}"))));
                    }
                    Event::Logged { level, message, stream, .. } if !message.is_empty() => {
                        posse_log::at(level, &message, stream.as_deref())
                    }
                    Event::Wrote { level, fields, .. } => posse_log::loading(level, *fields),
                    other => self.unheard.push(other),
                }
            }
            if let Some(app) = app {
                return Ok(app);
            }
        }
        Err(refusal("the runner was lost"))
    }
}
