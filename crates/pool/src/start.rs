//! A pool's process, from its first order to the first turn of its loop.

use std::os::{fd::AsFd, unix::net::UnixStream};
use std::{io, process::ExitCode, sync::Arc, time::Duration};

use posse_job::retry::Failure;
use posse_runner::{Launcher, Report, protocol::Booted};
use posse_store::{Error as StoreError, Exchange, Holder, Identity, Store};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::control::{self, Command, Notice, Plan, Registration, Sender};
use crate::event::{Event, Events};
use crate::pool::{Parts, Pool};
use crate::{courier::Courier, crew::Crew, log, outage::Outage, shape::Shape};

/// Runs this process as a pool of the supervisor that started it.
pub fn main() -> io::Result<ExitCode> {
    let output = log::Output::start(|lines| _ = io::Write::write_all(&mut Stdout, lines));
    log::install(output.clone());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let code = runtime.block_on(serve(output.clone()));
    runtime.shutdown_background();
    output.flush(Duration::from_secs(5));
    code
}

/// Standard output without the standard library's line buffer, which would search every batch for its last newline.
struct Stdout;

impl io::Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::io::write(io::stdout(), bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

async fn serve(output: log::Output) -> io::Result<ExitCode> {
    let (events, mut inbox) = mpsc::unbounded_channel();
    forward_signals(&events)?;
    let (supervisor, mut commands) = control::open(UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?))?;
    let plan: Plan = commands.next().await.ok_or_else(|| io::Error::other("only `posse run` can start a pool"))?;
    log::set_level(plan.settings.log_level);
    let forwarded = events.clone();
    tokio::spawn(async move {
        while let Some(command) = commands.next().await {
            _ = forwarded.send(Event::Command(command));
        }
        _ = forwarded.send(Event::Orphaned);
    });

    let launcher = Launcher::new(plan.variables(), io::stdin().as_fd().try_clone_to_owned()?)?;
    let result = if plan.settings.stock_sidekiq {
        crate::stock::run(&plan, launcher, &supervisor, inbox).await
    } else if plan.keeps_mold {
        crate::mold::run(&plan, launcher, &supervisor, inbox).await
    } else {
        let mut early = Vec::new();
        let parts = tokio::select! {
            parts = assemble(Arc::new(plan), launcher, &supervisor, &events, output) => parts,
            () = wait_for_stop(&mut inbox, &mut early) => return Ok(ExitCode::SUCCESS),
        };
        match parts {
            Ok((parts, reports)) => Pool::new(parts).run(early, inbox, reports).await,
            Err(failure) => Err(failure),
        }
    };
    let Err(failure) = result else { return Ok(ExitCode::SUCCESS) };
    log::failure("the pool cannot start", &failure);
    Ok(ExitCode::FAILURE)
}

/// A signal to the pool itself means what it would to Sidekiq. The others would kill it, and are caught in vain.
fn forward_signals(events: &Events) -> io::Result<()> {
    use rustix::process::Signal as S;
    let meanings =
        [(S::TERM, Command::Stop), (S::INT, Command::Stop), (S::TSTP, Command::Quiet), (S::TTIN, Command::Backtraces)];
    for (number, command) in meanings {
        let (mut arrivals, events) = (signal(SignalKind::from_raw(number.as_raw()))?, events.clone());
        tokio::spawn(async move {
            while arrivals.recv().await.is_some() && events.send(Event::Command(command)).is_ok() {}
        });
    }
    [S::HUP, S::USR1, S::USR2].iter().try_for_each(|number| signal(SignalKind::from_raw(number.as_raw())).map(drop))
}

/// Keeps other events for the loop.
async fn wait_for_stop(inbox: &mut mpsc::UnboundedReceiver<Event>, early: &mut Vec<Event>) {
    while let Some(event) = inbox.recv().await {
        match event {
            Event::Command(Command::Stop | Command::Retire) | Event::Orphaned => return,
            event => early.push(event),
        }
    }
}

/// Loads the app, and then connects to the Redis that it names.
async fn assemble(
    plan: Arc<Plan>,
    (launcher, mut reports): (Launcher, mpsc::Receiver<Report>),
    supervisor: &Sender,
    events: &Events,
    output: log::Output,
) -> Result<(Parts, mpsc::Receiver<Report>), Failure> {
    let hostname =
        std::env::var("DYNO").unwrap_or_else(|_| rustix::system::uname().nodename().to_string_lossy().into_owned());
    let identity = Identity::new(&hostname);

    let mut crew = Crew::new(launcher, plan.clone(), identity.clone());
    let booted = tokio::time::timeout(plan.settings.boot_timeout, boot(&mut crew, &mut reports)).await;
    let booted = booted.map_err(|_| refusal(Crew::TOO_SLOW))??;
    let shape = Shape::new(&plan, booted).map_err(refusal)?;

    let mut store = Store::new(shape.redis.clone());
    store.dead_limits = shape.dead_limits;
    let registration =
        Registration { identity: identity.clone(), redis: shape.redis.clone(), dead_limits: shape.dead_limits };
    supervisor.send(&Notice::Registered(Box::new(registration)));
    let mut holder = Holder::new(store.another(), identity.clone(), plan.settings.lease, plan.settings.max_job_size);
    let mut outage = Outage::new(supervisor.clone());
    while let Err(error) = connect(&mut store, &mut holder, plan.number == 0).await {
        match error {
            StoreError::Unavailable(_) => outage.endure(&error).await,
            refused => return Err(refusal(format!("{}: {refused}", shape.redis))),
        }
    }
    outage.end();

    let (exchanges, asked) = mpsc::unbounded_channel();
    let queues = shape.queues.iter().map(|(queue, _)| queue.clone()).collect();
    tokio::spawn(Courier { holder, queues, outage: outage.another(), events: events.clone() }.run(asked));
    crew.start(shape.concurrency, &shape.redis);
    let info = shape.info(&identity, &hostname, &plan);
    let (supervisor, events) = (supervisor.clone(), events.clone());
    Ok((Parts { plan, shape, identity, info, crew, store, outage, exchanges, supervisor, events, output }, reports))
}

pub(crate) fn refusal(cause: impl std::fmt::Display) -> Failure {
    Failure::new("Posse::StartError", cause)
}

async fn boot(crew: &mut Crew, reports: &mut mpsc::Receiver<Report>) -> Result<Booted, Failure> {
    use posse_runner::Event::{Booted, Exited, Logged, Refused};
    crew.launch_first().await.map_err(refusal)?;
    let mut refused = None;
    while let Some((_, events)) = reports.recv().await {
        let mut booted = None;
        for event in events {
            match event {
                Booted(app) => booted = Some(*app),
                Refused(failure) => refused = Some(*failure),
                Exited(cause) => {
                    return Err(refused.unwrap_or_else(|| refusal(format!("the app's process ended with {cause}"))));
                }
                Logged { level, message, .. } => log::at(level, &message),
                _ => {}
            }
        }
        if let Some(booted) = booted {
            return Ok(booted);
        }
    }
    Err(refusal("the runner was lost"))
}

async fn connect(store: &mut Store, holder: &mut Holder, is_first: bool) -> Result<(), StoreError> {
    let server = store.inspect().await?;
    holder.resume(&Exchange::default()).await?;
    if !is_first {
        return Ok(());
    }
    if let Some(warning) = server.eviction_warning() {
        tracing::warn!("{warning}");
    }
    if !holder.is_tracking() {
        tracing::warn!("Redis refused CLIENT TRACKING, so idle queues are polled; allow +client|tracking in its ACL");
    }
    Ok(())
}
