//! Asking a mold for a runner. `ruby/mold.rb` is the other end.

use std::io::{self, IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg, sockopt};
use tokio::io::AsyncReadExt;

use crate::process;

/// The pool waits this long, doing nothing else. A fork takes milliseconds.
const PATIENCE: Duration = Duration::from_secs(2);

/// Connects to the mold of this name, which listens once its app has loaded.
fn connect(name: &str) -> io::Result<UnixStream> {
    let mold = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)?;
    // Anybody can take an abstract name, and the runner will be told our passwords.
    if sockopt::socket_peercred(&mold)?.uid != rustix::process::geteuid() {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    Ok(mold)
}

/// Has a runner forked with this socket, standard output and standard error. Gives its pid, and a wait for its end.
pub(crate) fn fork(name: &str, ends: [BorrowedFd<'_>; 3]) -> io::Result<(u32, impl Future<Output = String> + use<>)> {
    let mut mold = connect(name)?;
    for end in ends.chunks(1) {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(end));
        sendmsg(&mold, &[IoSlice::new(b"\0")], &mut control, SendFlags::NOSIGNAL)?;
    }
    let mut pid = [0; 4];
    mold.set_read_timeout(Some(PATIENCE))?;
    mold.read_exact(&mut pid)?;
    mold.set_nonblocking(true)?;
    let (pid, mut mold) = (u32::from_le_bytes(pid), tokio::net::UnixStream::from_std(mold)?);
    let exit = async move {
        if let Ok(status) = mold.read_i32_le().await {
            return process::describe(ExitStatus::from_raw(status));
        }
        // The mold has gone first, as it does at a stop or a rolling restart.
        while process::resident_bytes(pid) > 0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        "an unknown status".into()
    };
    Ok((pid, exit))
}
