//! A pool's process, from its first order to the first turn of its loop.

use std::os::{fd::AsFd, unix::net::UnixStream};
use std::{io, process::ExitCode, sync::Arc, time::Duration};

use posse_engine::{Config, Engine, Input};
use posse_job::{Jid, retry::Failure};
use posse_log as log;
use posse_protocol::{Identity, RunnerId, runner::Booted};
use posse_runner::{Launcher, Report};
use posse_store::{Error as StoreError, Profile, Store};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, mpsc};

use crate::control::{self, Command, Notice, Registration, Sender};
use crate::driver::{self, Driver};
use crate::redis::{Inputs, RedisLines};
use crate::setup::{Setup, refusal};
use crate::{chores::Chores, outage::Outage, plan::Plan, runners::Runners, runs::Runs};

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
    let (inputs, mut inbox) = mpsc::unbounded_channel();
    forward_signals(&inputs)?;
    let (supervisor, mut commands) = control::open(UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?))?;
    let plan: Plan = commands.next().await.ok_or_else(|| io::Error::other("only `posse run` can start a pool"))?;
    log::set_level(plan.settings.log_level);
    let forwarded = inputs.clone();
    tokio::spawn(async move {
        while let Some(command) = commands.next().await {
            _ = forwarded.send(Input::Command(command));
        }
        _ = forwarded.send(Input::Orphaned);
    });

    let launcher = Launcher::new(plan.variables(), io::stdin().as_fd().try_clone_to_owned()?)?;
    let result = if plan.settings.stock_sidekiq {
        crate::stock::run(&plan, launcher, &supervisor, inbox).await
    } else if plan.keeps_mold {
        crate::mold::run(&plan, launcher, &supervisor, inbox).await
    } else {
        let mut early = Vec::new();
        let assembled = tokio::select! {
            assembled = assemble(Arc::new(plan), launcher, &supervisor, &inputs, output) => assembled,
            () = wait_for_stop(&mut inbox, &mut early) => return Ok(ExitCode::SUCCESS),
        };
        early.into_iter().for_each(|input| _ = inputs.send(input));
        match assembled {
            Ok((driver, reports)) => driver.run(inbox, reports).await,
            Err(failure) => Err(failure),
        }
    };
    let Err(failure) = result else { return Ok(ExitCode::SUCCESS) };
    log::failure("the pool cannot start", &failure);
    Ok(ExitCode::FAILURE)
}

/// A signal to the pool itself means what it would to Sidekiq. The others would kill it, and are caught in vain.
fn forward_signals(inputs: &Inputs) -> io::Result<()> {
    use rustix::process::Signal as S;
    let meanings =
        [(S::TERM, Command::Stop), (S::INT, Command::Stop), (S::TSTP, Command::Quiet), (S::TTIN, Command::Backtraces)];
    for (number, command) in meanings {
        let (mut arrivals, inputs) = (signal(SignalKind::from_raw(number.as_raw()))?, inputs.clone());
        tokio::spawn(async move {
            while arrivals.recv().await.is_some() && inputs.send(Input::Command(command)).is_ok() {}
        });
    }
    [S::HUP, S::USR1, S::USR2].iter().try_for_each(|number| signal(SignalKind::from_raw(number.as_raw())).map(drop))
}

/// Keeps other inputs for the engine.
async fn wait_for_stop(inbox: &mut mpsc::UnboundedReceiver<Input>, early: &mut Vec<Input>) {
    while let Some(input) = inbox.recv().await {
        match input {
            Input::Command(Command::Stop | Command::Retire) | Input::Orphaned => return,
            input => early.push(input),
        }
    }
}

/// Loads the app, and then connects to the Redis that it names.
async fn assemble(
    plan: Arc<Plan>,
    (launcher, mut reports): (Launcher, mpsc::Receiver<Report>),
    supervisor: &Sender,
    inputs: &Inputs,
    output: log::Output,
) -> Result<(Driver, mpsc::Receiver<Report>), Failure> {
    let (settings, identity) = (&plan.settings, fresh_identity());
    let mut runners = Runners::new(launcher, plan.clone(), identity.clone());
    let booted = tokio::time::timeout(settings.boot_timeout, boot(&plan, &mut runners, &mut reports)).await;
    let setup = Setup::new(&plan, booted.map_err(|_| refusal(Engine::TOO_SLOW))??).map_err(refusal)?;
    runners.use_redis(&setup.redis);

    let mut store = Store::new(setup.redis.clone());
    store.dead_limits = setup.dead_limits;
    let registration =
        Registration { identity: identity.clone(), redis: setup.redis.clone(), dead_limits: setup.dead_limits };
    supervisor.send(&Notice::Registered(Box::new(registration)));
    let mut outage = Outage::new(supervisor.clone());
    check_redis(store.another(), &mut outage, plan.number == 0).await?;

    let profile = Profile {
        info: setup.info(&identity, &plan),
        identity,
        lease: settings.lease,
        concurrency: setup.concurrency,
        rss_kib: 0,
        round_trip: Duration::ZERO,
    };
    let config = setup.for_engine(settings);
    let driver = Driver {
        redis: RedisLines::open(store.another(), profile, settings.max_job_size, &outage, inputs.clone()),
        chores: Chores::new(store, outage),
        runs: Runs::new(output.clone(), config.settings.clone(), plan.number),
        engine: Engine::new(config, driver::now(), fastrand::Rng::new()),
        supervisor: supervisor.clone(),
        inputs: inputs.clone(),
        inflaters: Arc::new(Semaphore::new(2)),
        watch: Default::default(),
        plan,
        setup,
        runners,
        output,
    };
    Ok((driver, reports))
}

fn fresh_identity() -> Identity {
    let hostname =
        std::env::var("DYNO").unwrap_or_else(|_| rustix::system::uname().nodename().to_string_lossy().into_owned());
    format!("{hostname}:{}:{:.12}", std::process::id(), Jid::random().to_string()).as_str().into()
}

/// Starts the runner whose settings the pool works with. It then waits, loaded, for the engine.
async fn boot(plan: &Plan, runners: &mut Runners, reports: &mut mpsc::Receiver<Report>) -> Result<Booted, Failure> {
    use posse_protocol::runner::Event::{Booted, Exited, Logged, Refused};
    while plan.mold.as_ref().is_some_and(|mold| posse_runner::fork::connect(mold).is_err()) {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    runners.launch(RunnerId::FIRST, Config::kinds_for(&plan.settings)[0]).map_err(refusal)?;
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

/// Waits for a Redis that is away, and refuses one that will not do.
async fn check_redis(mut store: Store, outage: &mut Outage, is_first_pool: bool) -> Result<(), Failure> {
    let server = loop {
        match store.inspect().await {
            Ok(server) => break server,
            Err(error @ StoreError::Unavailable(_)) => outage.endure("the pool cannot start", &error).await,
            Err(refused) => return Err(refusal(format!("{}: {refused}", store.redis()))),
        }
    };
    outage.end();
    if let Some(warning) = server.eviction_warning().filter(|_| is_first_pool) {
        tracing::warn!("{warning}");
    }
    Ok(())
}
