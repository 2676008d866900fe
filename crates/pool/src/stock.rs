//! The pool of `--stock-sidekiq`: it fetches nothing, and only stands between the supervisor and a plain Sidekiq.

use std::time::Duration;

use posse_config::Settings;
use posse_engine::{Engine, Input};
use posse_job::retry::Failure;
use posse_protocol::runner::{Event, Order};
use posse_protocol::{Identity, RunnerId};
use posse_runner::{Launcher, Report};
use tokio::sync::mpsc;

use crate::control::{Command, Notice, Sender};
use crate::plan::Plan;
use crate::setup::refusal;

pub(crate) async fn run(
    plan: &Plan,
    (mut launcher, mut reports): (Launcher, mpsc::Receiver<Report>),
    supervisor: &Sender,
    mut inbox: mpsc::UnboundedReceiver<Input>,
) -> Result<(), Failure> {
    let app = plan.settings.app.as_ref().ok_or_else(|| refusal("--stock-sidekiq needs a Ruby app"))?;
    let mut runner = launcher
        .ruby(RunnerId::FIRST, app, &Order::Stock(plan.boot(app, &Identity::from(""), false)))
        .map_err(refusal)?;
    let (mut is_ready, mut is_unwanted, mut refused) = (false, false, None);
    let mut boot_deadline = std::pin::pin!(tokio::time::sleep(plan.settings.boot_timeout));
    loop {
        tokio::select! {
            () = &mut boot_deadline, if !is_ready => return Err(refusal(Engine::TOO_SLOW)),
            Some(input) = inbox.recv() => {
                // A kill would lose Sidekiq's jobs, so even the supervisor's death gets an orderly stop.
                let orders: &[Order] = match input {
                    Input::Command(Command::Quiet) => &[Order::Quiet],
                    Input::Command(Command::Retire) => &[Order::Quiet, Order::Exit],
                    Input::Command(Command::Backtraces) => &[Order::Backtraces],
                    _ => &[Order::Shutdown],
                };
                is_unwanted |= matches!(orders.last(), Some(Order::Exit | Order::Shutdown));
                orders.iter().for_each(|order| runner.order(order));
                runner.flush();
                if matches!(orders, [Order::Quiet]) {
                    supervisor.send(&Notice::Quiet);
                }
            }
            Some((_, events)) = reports.recv() => for event in events {
                match event {
                    Event::Booted(booted) => {
                        is_ready = true;
                        let timeout = booted.timeout.and_then(|seconds| Duration::try_from_secs_f64(seconds.min(1e9)).ok());
                        tracing::info!(pid = runner.pid, "runner ready");
                        supervisor.send(&Notice::Ready { shutdown_timeout: timeout.unwrap_or(Settings::DEFAULT_TIMEOUT) });
                    }
                    Event::Refused(failure) => refused = Some(*failure),
                    Event::Exited(cause) if !is_ready && !is_unwanted => return Err(refused.unwrap_or_else(|| refusal(format!("Sidekiq ended with {cause}")))),
                    Event::Exited(cause) => {
                        tracing::info!(pid = runner.pid, "Sidekiq ended with {cause}");
                        return Ok(());
                    }
                    _ => {}
                }
            },
        }
    }
}
