//! The keeper of a mold, for `--preload`. To the supervisor it is one more pool, though it fetches nothing.

use std::time::Duration;

use posse_engine::{Engine, Input};
use posse_job::retry::Failure;
use posse_protocol::runner::{Event, Order};
use posse_protocol::{Identity, RunnerId};
use posse_runner::{Launcher, Report};
use tokio::sync::mpsc;

use crate::control::{Command, Notice, Sender};
use crate::{plan::Plan, setup::refusal};

const FROZEN: Duration = Duration::from_secs(10);

pub(crate) async fn run(
    plan: &Plan,
    (mut launcher, mut reports): (Launcher, mpsc::Receiver<Report>),
    supervisor: &Sender,
    mut inbox: mpsc::UnboundedReceiver<Input>,
) -> Result<(), Failure> {
    let (Some(app), Some(name)) = (&plan.settings.app, plan.mold.clone()) else {
        return Err(refusal("--preload needs a Ruby app"));
    };
    let _mold = launcher
        .ruby(
            RunnerId::FIRST,
            app,
            &Order::Mold { boot: plan.boot(app, &Identity::from(""), false), name: name.clone() },
        )
        .map_err(refusal)?;
    let (mut is_ready, mut refused) = (false, None);
    let mut boot_deadline = std::pin::pin!(tokio::time::sleep(plan.settings.boot_timeout));
    let mut frozen = std::pin::pin!(posse_runner::fork::frozen(&name, FROZEN));
    loop {
        tokio::select! {
            () = &mut boot_deadline, if !is_ready => return Err(refusal(Engine::TOO_SLOW)),
            () = &mut frozen, if is_ready => {
                tracing::error!("the preloaded app has been frozen for {FROZEN:?}; loading it again");
                return Ok(());
            }
            // The runners that it has forked do not need it.
            Some(input) = inbox.recv() => if !matches!(input, Input::Command(Command::Quiet | Command::Backtraces)) {
                return Ok(());
            },
            Some((_, events)) = reports.recv() => for event in events {
                match event {
                    Event::Ready(_) => {
                        is_ready = true;
                        supervisor.send(&Notice::Ready { shutdown_timeout: Duration::ZERO });
                    }
                    Event::Logged { level, message, .. } => posse_log::at(level, &message),
                    Event::Wrote { level, fields, .. } => posse_log::loading(level, *fields),
                    Event::Refused(failure) => refused = Some(*failure),
                    Event::Exited(cause) if is_ready => {
                        tracing::error!("the preloaded app ended with {cause}; loading it again");
                        return Ok(());
                    }
                    Event::Exited(cause) => return Err(refused.unwrap_or_else(|| refusal(format!("the preloaded app ended with {cause}")))),
                    _ => {}
                }
            },
        }
    }
}
