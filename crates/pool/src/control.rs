//! What a supervisor and its pools say to each other: lines of JSON on the pool's standard input, which is a socket.

use std::io;
use std::os::unix::net::UnixStream as StdStream;
use std::time::Duration;

use posse_config::Redis;
pub use posse_engine::Command;
use posse_protocol::{DeadLimits, Identity};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot};

/// What a pool is told, after its [`Plan`](crate::Plan).
#[derive(Debug, Serialize, Deserialize)]
pub enum Instruction {
    Command(Command),
    /// The answer to [`Notice::Loaded`]: the pool that it replaces is out of the way.
    Start,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Notice {
    /// Sent before any job is taken, so that the supervisor can recover the jobs should the pool die.
    Registered(Box<Registration>),
    /// Somebody has asked it, through Redis, to have the daemon reload.
    Reload,
    /// A running job's jid, and where it is.
    Traced(String, Vec<String>),
    /// Its Ruby app has loaded, and waits to fire its start-up hooks.
    Loaded {
        /// The ports and locks that it has.
        claims: Vec<String>,
        busy_ports: Vec<String>,
    },
    /// Its app cannot start beside the pool that it replaces, for this reason, and it is about to exit.
    Clash(String),
    /// It cannot start, for this reason, and is about to exit.
    Failed(String),
    Ready {
        shutdown_timeout: Duration,
    },
    /// The app's shutdown hooks have finished, and it still has these ports and locks.
    ShutDown(Vec<String>),
    /// The app now wants other queues or threads, which takes a new pool.
    Outdated,
    Quiet,
    /// Redis has gone, for this reason, or is back.
    Outage(Option<String>),
    /// This many jobs of another pool, which had stopped, are back in their queues.
    Recovered(u64),
    Stats(crate::stats::Stats),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    pub identity: Identity,
    pub redis: Redis,
    pub dead_limits: DeadLimits,
}

/// The sending half of a control socket. Sending never waits, and does nothing once the other end is gone.
#[derive(Clone)]
pub struct Sender(mpsc::UnboundedSender<Outgoing>);

enum Outgoing {
    Line(Vec<u8>),
    /// Dropped once all before it has been written.
    Mark(#[expect(dead_code, reason = "it speaks by being dropped")] oneshot::Sender<()>),
}

pub struct Receiver(BufReader<UnixStream>);

pub fn open(socket: StdStream) -> io::Result<(Sender, Receiver)> {
    socket.set_nonblocking(true)?;
    // Two streams rather than two halves: dropping a half would shut the socket, whose end must mean that all its
    // holders have exited.
    let (reader, mut writer) = (UnixStream::from_std(socket.try_clone()?)?, UnixStream::from_std(socket)?);
    let (sender, mut lines) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Some(outgoing) = lines.recv().await {
            if let Outgoing::Line(line) = outgoing
                && writer.write_all(&line).await.is_err()
            {
                break;
            }
        }
    });
    Ok((Sender(sender), Receiver(BufReader::new(reader))))
}

impl Sender {
    pub fn send(&self, message: &impl Serialize) {
        match serde_json::to_vec(message) {
            Ok(json) => _ = self.0.send(Outgoing::Line([&json[..], b"\n"].concat())),
            Err(error) => tracing::error!("cannot encode a control message: {error}"),
        }
    }

    /// Waits until all that was sent has been written, or never can be.
    pub async fn flush(&self) {
        let (mark, dropped) = oneshot::channel();
        _ = self.0.send(Outgoing::Mark(mark));
        _ = dropped.await;
    }
}

impl Receiver {
    /// The next message; `None` once the other end is gone.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Option<T> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).await.ok()?;
        serde_json::from_slice(&line).ok()
    }
}
