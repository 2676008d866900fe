//! The keeper of a mold, for `--preload`. To the supervisor it is one more pool, though it fetches nothing.

use std::time::Duration;

use posse_engine::{Engine, Input};
use posse_job::retry::Failure;
use posse_protocol::runner::{Event, Order};
use posse_protocol::{Identity, RunnerId};
use posse_runner::{Launcher, Report, Runner};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::control::{Command, Notice, Sender};
use crate::plan::Plan;
use crate::setup::refusal;

const FROZEN: Duration = Duration::from_secs(10);

/// A process that has loaded the app, and forks runners until this is dropped.
pub struct Mold {
    name: String,
    reports: mpsc::Receiver<Report>,
    _process: (Runner, Launcher),
}

impl Mold {
    pub(crate) async fn load(
        plan: &Plan,
        (mut launcher, reports): (Launcher, mpsc::Receiver<Report>),
    ) -> Result<Self, Failure> {
        let (Some(app), Some(name)) = (&plan.settings.app, plan.mold.clone()) else {
            return Err(refusal("--preload needs a Ruby app"));
        };
        let order = Order::Mold { boot: plan.boot(app, &Identity::from(""), false), name: name.clone() };
        let process = launcher.ruby(RunnerId::FIRST, app, &order).map_err(refusal)?;
        let mut mold = Self { name, reports, _process: (process, launcher) };
        timeout(plan.settings.boot_timeout, mold.listen()).await.map_err(|_| refusal(Engine::TOO_SLOW))??;
        Ok(mold)
    }

    /// Logs what it says until it is ready. Its end is an error.
    async fn listen(&mut self) -> Result<(), Failure> {
        let (mut is_ready, mut refused) = (false, None);
        while !is_ready {
            let (_, events) = self.reports.recv().await.ok_or_else(|| refusal("the preloaded app was lost"))?;
            for event in events {
                match event {
                    Event::Ready(_) => is_ready = true,
                    Event::Logged { level, message, stream, .. } => posse_log::at(level, &message, stream.as_deref()),
                    Event::Wrote { level, fields, .. } => posse_log::loading(level, *fields),
                    Event::Refused(failure) => refused = Some(*failure),
                    Event::Exited(cause) => {
                        return Err(refused.unwrap_or_else(|| refusal(format!("the preloaded app ended with {cause}"))));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

pub(crate) async fn run(
    plan: &Plan,
    launcher: (Launcher, mpsc::Receiver<Report>),
    supervisor: &Sender,
    mut inbox: mpsc::UnboundedReceiver<Input>,
) -> Result<(), Failure> {
    let keep = async {
        let mut mold = Mold::load(plan, launcher).await?;
        supervisor.send(&Notice::Ready { shutdown_timeout: Duration::ZERO });
        let name = mold.name.clone();
        tokio::select! {
            Err(end) = mold.listen() => tracing::error!("{}; loading it again", end.message),
            () = posse_runner::fork::frozen(&name, FROZEN) => {
                tracing::error!("the preloaded app has been frozen for {FROZEN:?}; loading it again");
            }
        }
        Ok(())
    };
    // The runners that it has forked do not need it.
    let told_to_leave =
        async { while let Some(Input::Command(Command::Quiet | Command::Backtraces)) = inbox.recv().await {} };
    tokio::select! {
        result = keep => result,
        () = told_to_leave => Ok(()),
    }
}
