//! The keeper of a mold, for `--preload`. To the supervisor it is one more pool, though it fetches nothing.

use std::time::Duration;

use posse_job::retry::Failure;
use posse_runner::{Event as Said, Launcher, Order, Report};
use posse_store::Identity;
use tokio::sync::mpsc;

use crate::control::{Command, Notice, Plan, Sender};
use crate::{crew::Crew, event::Event, log, start::refusal};

pub(crate) async fn run(
    plan: &Plan,
    (mut launcher, mut reports): (Launcher, mpsc::Receiver<Report>),
    supervisor: &Sender,
    mut inbox: mpsc::UnboundedReceiver<Event>,
) -> Result<(), Failure> {
    let (Some(app), Some(name)) = (&plan.settings.app, plan.mold.clone()) else {
        return Err(refusal("--preload needs a Ruby app"));
    };
    let _mold =
        launcher.ruby(app, &Order::Mold { boot: plan.boot(app, &Identity::from("")), name }).map_err(refusal)?;
    let (mut is_ready, mut refused) = (false, None);
    let mut boot_deadline = std::pin::pin!(tokio::time::sleep(plan.settings.boot_timeout));
    loop {
        tokio::select! {
            () = &mut boot_deadline, if !is_ready => return Err(refusal(Crew::TOO_SLOW)),
            // The runners that it has forked do not need it.
            Some(event) = inbox.recv() => if !matches!(event, Event::Command(Command::Quiet | Command::Backtraces)) {
                return Ok(());
            },
            Some((_, events)) = reports.recv() => for event in events {
                match event {
                    Said::Ready { .. } => {
                        is_ready = true;
                        supervisor.send(&Notice::Ready { shutdown_timeout: Duration::ZERO, other_capsules: Vec::new() });
                    }
                    Said::Logged { level, message, .. } => log::at(level, &message),
                    Said::Refused(failure) => refused = Some(*failure),
                    Said::Exited(cause) => return Err(refused.unwrap_or_else(|| refusal(format!("the preloaded app ended with {cause}")))),
                    _ => {}
                }
            },
        }
    }
}
