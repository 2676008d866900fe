//! Starting runners, and making sure that nothing they start outlives the pool.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, PipeReader, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use posse_config::App;
use posse_protocol::RunnerId;
use posse_protocol::runner::Order;
use rustix::process::Signal;
use tokio::sync::mpsc;

use crate::driver::{Ends, Runner};
use crate::listener::Report;
use crate::{process, ruby};

/// Starts the runners of one pool. All of them report on one channel.
pub struct Launcher {
    variables: Vec<(String, OsString)>,
    reports: mpsc::Sender<Report>,
    janitor: Child,
    sessions: BTreeMap<RunnerId, u32>,
}

impl Launcher {
    /// `variables` are added to each runner's environment. `tether` stays open until all that they started is gone.
    pub fn new(variables: Vec<(String, OsString)>, tether: OwnedFd) -> io::Result<(Self, mpsc::Receiver<Report>)> {
        let mut command = process::this_program();
        command.arg("janitor").stdin(Stdio::piped()).stdout(tether).stderr(Stdio::null());
        let janitor = process::detach(&mut command, None).spawn()?;
        let (reports, receiver) = mpsc::channel(16);
        Ok((Self { variables, reports, janitor, sessions: BTreeMap::new() }, receiver))
    }

    /// Starts Ruby, with an order that loads the app.
    pub fn ruby(&mut self, id: RunnerId, app: &App, first: &Order) -> io::Result<Runner> {
        let hint =
            |error: io::Error| io::Error::other(format!("cannot start {}: {error}; see --ruby", app.ruby.display()));
        Ok(self.spawn(id, ruby::command(app), ruby::sources()).map_err(hint)?.beginning_with(first))
    }

    /// Starts this program again, as a runner of Rust workers and commands.
    pub fn native(&mut self, id: RunnerId, first: &Order) -> io::Result<Runner> {
        let mut command = process::this_program();
        command.arg("runner");
        Ok(self.spawn(id, command, Vec::new())?.beginning_with(first))
    }

    /// Has a runner forked from the mold of this name.
    pub fn forked(&mut self, id: RunnerId, mold: &str, first: &Order) -> io::Result<Runner> {
        let (socket, theirs) = UnixStream::pair()?;
        let ((stdout, their_stdout), (stderr, their_stderr)) = (io::pipe()?, io::pipe()?);
        let forked = crate::fork::fork(mold, [theirs.as_fd(), their_stdout.as_fd(), their_stderr.as_fd()]);
        let (pid, exit) =
            forked.map_err(|error| io::Error::other(format!("the preloaded app does not answer: {error}")))?;
        Ok(self.adopt(id, pid, socket, [stdout, stderr], exit, Vec::new())?.beginning_with(first))
    }

    /// Notes that a runner has [`Exited`](posse_protocol::runner::Event::Exited).
    pub fn forget(&mut self, id: RunnerId) {
        self.sessions.remove(&id);
        self.tell_janitor();
    }

    /// Starts a runner with its socket as standard input, on which `greeting` is sent first.
    fn spawn(&mut self, id: RunnerId, mut command: Command, greeting: Vec<u8>) -> io::Result<Runner> {
        let (socket, theirs) = UnixStream::pair()?;
        let ((stdout, their_stdout), (stderr, their_stderr)) = (io::pipe()?, io::pipe()?);
        command
            .envs(self.variables.iter().cloned())
            .stdin(OwnedFd::from(theirs))
            .stdout(their_stdout)
            .stderr(their_stderr);
        process::detach(&mut command, Some(Signal::KILL));
        let mut child = tokio::process::Command::from(command).spawn()?;
        let pid = child.id().ok_or_else(|| io::Error::other("it ended at once"))?;
        let exit = async move { child.wait().await.map_or_else(|error| error.to_string(), process::describe) };
        self.adopt(id, pid, socket, [stdout, stderr], exit, greeting)
    }

    fn adopt(
        &mut self,
        id: RunnerId,
        pid: u32,
        socket: UnixStream,
        output: [PipeReader; 2],
        exit: impl Future<Output = String> + Send + 'static,
        greeting: Vec<u8>,
    ) -> io::Result<Runner> {
        self.sessions.insert(id, pid);
        self.tell_janitor();
        Runner::drive(id, pid, Ends { socket, output, exit }, greeting, self.reports.clone())
    }

    fn tell_janitor(&mut self) {
        let sessions: Vec<_> = self.sessions.values().map(u32::to_string).collect();
        let line = sessions.join(" ") + "\n";
        if let Some(Err(error)) = self.janitor.stdin.as_mut().map(|input| input.write_all(line.as_bytes())) {
            tracing::debug!("the janitor is gone: {error}");
        }
    }
}

/// Waiting closes the janitor's input, so that it ends any runner that is left, and then itself.
impl Drop for Launcher {
    fn drop(&mut self) {
        _ = self.janitor.wait();
    }
}
