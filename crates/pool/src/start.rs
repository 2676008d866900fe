//! A pool's process, from its first order to the first turn of its loop.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use posse_engine::Input;
use posse_log as log;
use posse_protocol::plan::Plan;
use posse_protocol::pool::{Command, Instruction};
use posse_runner::session;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::driver::Driver;
use crate::redis::Inputs;
use crate::runners::Runners;
use crate::{control, plan};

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
    let (inputs, inbox) = mpsc::unbounded_channel();
    forward_signals(&inputs)?;
    let socket = || io::stdin().as_fd().try_clone_to_owned();
    let (supervisor, mut instructions) = control::open(UnixStream::from(socket()?))?;
    let mut plan: Plan =
        instructions.next().await.ok_or_else(|| io::Error::other("only `posse run` can start a pool"))?;
    log::set_level(plan.settings.log_level);
    let forwarded = inputs.clone();
    tokio::spawn(async move {
        while let Some(instruction) = instructions.next::<Instruction>().await {
            _ = forwarded.send(instruction.into());
        }
        _ = forwarded.send(Input::Orphaned);
    });

    plan::settle_password(&mut plan).await;
    let (runners, reports) = Runners::new(&plan, socket()?)?;
    session::mark(std::process::id(), &runners.identity);
    let result = Driver::new(Arc::new(plan), runners, supervisor.clone(), inputs, output).run(inbox, reports).await;
    if let Err(failure) = &result {
        log::failure("the pool cannot start", failure);
    }
    // The last notice may say why the pool exits.
    _ = tokio::time::timeout(Duration::from_secs(1), supervisor.flush()).await;
    Ok(if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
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
