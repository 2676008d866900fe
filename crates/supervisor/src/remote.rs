//! How a command reaches the supervisor on its own host: a line of JSON each way, on an abstract socket.
//!
//! Only root and the daemon's own user are heard, who could signal it anyway.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;
use std::time::Duration;

use posse_config::Redis;
use posse_protocol::runner::AppSignal;
use posse_runner::process;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Describe,
    Reload,
    Quiet,
    /// To be quiet, and to answer when no job is left.
    Drain,
    Stop,
    /// To pass this signal to the app in every runner.
    Signal(AppSignal),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Answer {
    Description(Box<Description>),
    Done,
    Failed(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Description {
    /// Where its settings file's path leads now, and where it led at the start.
    pub configs: Vec<PathBuf>,
    /// The Redis of its settings and environment.
    pub given: Redis,
    /// The one that it uses, which the app may have chosen. It is unknown until a pool has loaded the app.
    pub redis: Option<Redis>,
    /// How many jobs are running, and how many seconds a stop would give them.
    #[serde(default)]
    pub work: (usize, f64),
    /// Why it is not ready.
    #[serde(default)]
    pub trouble: Option<String>,
    /// How far a restart has come, if one is under way.
    #[serde(default)]
    pub restart: Option<String>,
}

fn prefix() -> String {
    format!("posse-supervisor-{}-", process::namespace().unwrap_or_default())
}

fn address(pid: u32) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("{}{pid}", prefix()))
}

/// The pids of the supervisors that this process could signal by them.
pub fn supervisors() -> Vec<u32> {
    let (sockets, name) = (fs::read("/proc/net/unix").unwrap_or_default(), format!(" @{}", prefix()));
    let sockets = String::from_utf8_lossy(&sockets);
    let mut pids: Vec<u32> = sockets.lines().filter_map(|line| line.split_once(&name)?.1.parse().ok()).collect();
    pids.sort_unstable();
    pids.dedup();
    pids
}

/// Waits for the answer, for at most `patience`.
pub fn ask(pid: u32, request: Request, patience: Option<Duration>) -> io::Result<Answer> {
    let mut stream = UnixStream::connect_addr(&address(pid)?)?;
    // Anyone can take a name that is free.
    if rustix::net::sockopt::socket_peercred(&stream)?.pid.as_raw_pid() as u32 != pid {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_read_timeout(patience.map(|patience| patience.max(Duration::from_millis(1))))?;
    // A caller who is turned away may find the socket closed already, and the reason waiting in it.
    _ = stream.write_all(&line(&request));
    let mut answer = String::new();
    match BufReader::new(stream).read_line(&mut answer)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(serde_json::from_str(&answer)?),
    }
}

fn line(message: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(message).unwrap_or_default().into_iter().chain([b'\n']).collect()
}

/// A command that waits for its answer.
pub(crate) struct Caller(UnixStream);

impl Caller {
    /// An answer fits in the socket's buffer, so this never waits.
    pub fn answer(mut self, answer: &Answer) {
        _ = self.0.write_all(&line(answer));
    }
}

pub(crate) fn serve(hear: impl Fn(Request, Caller) + Clone + Send + 'static) -> io::Result<()> {
    let listener = UnixListener::bind_addr(&address(std::process::id())?)?;
    listener.set_nonblocking(true)?;
    let listener = tokio::net::UnixListener::from_std(listener)?;
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    _ = tokio::spawn(tokio::time::timeout(Duration::from_secs(5), greet(stream, hear.clone())))
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(())
}

async fn greet(mut stream: tokio::net::UnixStream, hear: impl Fn(Request, Caller)) -> io::Result<()> {
    let refuse = |stream: tokio::net::UnixStream, cause: &str| {
        stream.into_std().map(|stream| Caller(stream).answer(&Answer::Failed(cause.into())))
    };
    if ![0, rustix::process::geteuid().as_raw()].contains(&stream.peer_cred()?.uid()) {
        return refuse(stream, "only root and the daemon's own user may ask that");
    }
    let mut request = String::new();
    tokio::io::BufReader::new((&mut stream).take(1024)).read_line(&mut request).await?;
    match serde_json::from_str(&request) {
        Ok(request) => stream.into_std().map(|stream| hear(request, Caller(stream))),
        Err(_) => refuse(stream, "the daemon does not know that request; it may be of an older release"),
    }
}
