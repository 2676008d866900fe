//! What a supervisor and its pools say to each other: lines of JSON on the pool's standard input, which is a socket.

use std::io;
use std::os::unix::net::UnixStream as StdStream;

use posse_protocol::pool::Notice;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::{mpsc, oneshot};

use crate::stats::Stats;

/// What a pool says. It is told its [`Plan`](posse_protocol::plan::Plan), and then
/// [`Instruction`](posse_protocol::pool::Instruction)s.
#[derive(Debug, Serialize, Deserialize)]
pub enum Message {
    Notice(Notice),
    Stats(Box<Stats>),
    /// A running job's jid, and where it is.
    Traced(String, Vec<String>),
    /// This many jobs of another pool, which had stopped, are back in their queues.
    Recovered(u64),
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

    /// Waits until every process that has the other end is gone.
    pub async fn closed(mut self) {
        _ = tokio::io::copy(&mut self.0, &mut tokio::io::sink()).await;
    }
}
