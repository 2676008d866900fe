//! A pool's process, from its first order to the first turn of its loop.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use posse_config::Replace;
use posse_engine::{Engine, Input};
use posse_job::TimeUnit;
use posse_job::retry::Failure;
use posse_log as log;
use posse_protocol::RunnerId;
use posse_protocol::hosted::BootFault;
use posse_protocol::runner::{Event, Launch};
use posse_runner::{Launcher, Report};
use posse_store::{Error as StoreError, Profile, Store};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, Semaphore, mpsc};

use crate::chores::Chores;
use crate::control::{self, Command, Instruction, Notice, Registration, Sender};
use crate::driver::{self, Driver};
use crate::first_runner::FirstRunner;
use crate::outage::Outage;
use crate::plan::Plan;
use crate::redis::{Inputs, RedisLines};
use crate::runs::Runs;
use crate::setup::{Setup, refusal};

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
    let mut plan: Plan = commands.next().await.ok_or_else(|| io::Error::other("only `posse run` can start a pool"))?;
    log::set_level(plan.settings.log_level);
    let (forwarded, way_is_clear) = (inputs.clone(), Arc::new(Notify::new()));
    let clear_way = way_is_clear.clone();
    tokio::spawn(async move {
        while let Some(instruction) = commands.next().await {
            match instruction {
                Instruction::Command(command) => _ = forwarded.send(Input::Command(command)),
                Instruction::Start => clear_way.notify_one(),
            }
        }
        _ = forwarded.send(Input::Orphaned);
    });

    plan.settle_password().await;
    let launcher = Launcher::new(plan.variables(), io::stdin().as_fd().try_clone_to_owned()?)?;
    let may_clash = plan.has_predecessor && plan.settings.replace == Replace::Auto;
    let result = if plan.settings.stock_sidekiq {
        crate::stock::run(&plan, launcher, &supervisor, inbox).await
    } else if plan.keeps_mold {
        crate::mold::run(&plan, launcher, &supervisor, inbox).await
    } else {
        let mut early = Vec::new();
        let assembled = tokio::select! {
            assembled = assemble(Arc::new(plan), launcher, (&supervisor, &way_is_clear), &inputs, output) => assembled,
            () = wait_for_stop(&mut inbox, &mut early) => return Ok(ExitCode::SUCCESS),
        };
        early.into_iter().for_each(|input| _ = inputs.send(input));
        match assembled {
            Ok((driver, first, reports)) => driver.run(first, inbox, reports).await,
            Err(failure) => Err(failure),
        }
    };
    let Err(failure) = result else { return Ok(ExitCode::SUCCESS) };
    if may_clash && BootFault::of(&failure) == BootFault::Clash {
        supervisor.send(&Notice::Clash(failure.message));
        supervisor.flush().await;
        return Ok(ExitCode::SUCCESS);
    }
    log::failure("the pool cannot start", &failure);
    let first_line = failure.message.lines().next().unwrap_or_default();
    supervisor.send(&Notice::Failed(format!("{first_line:.1000} ({:.200})", failure.class)));
    supervisor.flush().await;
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

/// Loads the app, connects to the Redis that it names, and starts it. Gives the engine's first input too.
async fn assemble(
    plan: Arc<Plan>,
    launcher: (Launcher, mpsc::Receiver<Report>),
    (supervisor, way_is_clear): (&Sender, &Notify),
    inputs: &Inputs,
    output: log::Output,
) -> Result<(Driver, Input, mpsc::Receiver<Report>), Failure> {
    let (settings, mut first) = (&plan.settings, FirstRunner::new(plan.clone(), launcher));
    let (loaded, redis) = first.load().await?;
    let mut store = Store::new(redis.clone());
    store.dead_limits = loaded.dead_limits;
    let registration = Registration { identity: first.identity.clone(), redis, dead_limits: loaded.dead_limits };
    supervisor.send(&Notice::Registered(Box::new(registration)));
    let mut outage = Outage::new(supervisor.clone());
    let recorded_unit = check_redis(store.another(), &mut outage, &plan).await?;
    store.time_unit =
        if settings.app.is_some() { TimeUnit::of_sidekiq(loaded.policy.sidekiq[0]) } else { recorded_unit };
    if settings.app.is_some() {
        supervisor.send(&Notice::Loaded { claims: first.claims.clone(), busy_ports: loaded.busy_ports });
        way_is_clear.notified().await;
    }
    let setup = first.start(Launch::Full).await?;
    store.dead_limits = setup.app.dead_limits;
    announce(&plan, &setup);

    let FirstRunner { identity, runners, reports, claims, unheard, .. } = first;
    let events = [Event::Claims(claims), Event::Ready(Box::default())].into_iter().chain(unheard).collect();
    let profile = Profile {
        info: String::new(),
        unlisted_queues: setup.unlisted_queues(settings).into_iter().collect(),
        identity,
        lease: settings.lease,
        concurrency: setup.concurrency(),
        rss_kib: 0,
        round_trip: Duration::ZERO,
    };
    let config = setup.for_engine(settings, store.time_unit);
    let driver = Driver {
        redis: RedisLines::open(store.another(), profile, settings.max_job_size, &outage, inputs.clone()),
        chores: Chores::new(store, outage),
        runs: Runs::new(output.clone(), config.settings.clone(), plan.number, setup.app.logs_jobs),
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
    Ok((driver, Input::Events(RunnerId::FIRST, events), reports))
}

/// Says what is unusual about the app. Every pool has the same one, so only the first does.
fn announce(plan: &Plan, setup: &Setup) {
    if plan.number == 0 {
        setup.warnings().for_each(|warning| tracing::warn!("{warning}"));
        if let Some(mover) = &setup.app.due_job_mover {
            tracing::info!("{mover} changes how due jobs are enqueued, so Sidekiq's poller does that, and not Posse");
        }
    }
}

/// Waits for a Redis that is away, and refuses one that will not do. Gives the time unit that is on record there.
async fn check_redis(mut store: Store, outage: &mut Outage, plan: &Plan) -> Result<TimeUnit, Failure> {
    let (server, unit) = loop {
        let look = async {
            let server = store.inspect().await?;
            // An old pool is about to be retired, so this is the last moment at which a refusal costs nothing.
            store.rehearse().await?;
            Ok((server, store.apps_time_unit().await?))
        };
        match look.await {
            Ok(found) => break found,
            Err(error @ StoreError::Unavailable(_)) => outage.endure("the pool cannot start", &error).await,
            Err(refused) => return Err(refusal(format!("{}: {refused}", store.redis()))),
        }
    };
    outage.end();
    if let Some(warning) = server.eviction_warning().filter(|_| plan.number == 0) {
        tracing::warn!("{warning}");
    }
    Ok(unit)
}
