//! What the supervisor tells systemd, if systemd started it.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};
use std::{env, io};

use posse_supervisor_core::Systemd as News;
use sd_notify::NotifyState;

/// It has a socket of its own because `sd_notify::notify` may block, and cannot reach an abstract address.
pub(crate) struct Systemd {
    socket: Option<(UnixDatagram, SocketAddr)>,
    /// The time between pings, and when the next is due.
    watchdog: Option<(Duration, Instant)>,
    status: String,
}

impl Systemd {
    pub fn from_environment() -> Self {
        let socket = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()).and_then(|name| {
            let open = || -> io::Result<_> {
                let address = match name.as_bytes().strip_prefix(b"@") {
                    Some(name) => SocketAddr::from_abstract_name(name)?,
                    None => SocketAddr::from_pathname(&name)?,
                };
                let socket = UnixDatagram::unbound()?;
                socket.set_write_timeout(Some(Duration::from_millis(20)))?;
                Ok((socket, address))
            };
            open().inspect_err(|error| tracing::warn!("cannot use $NOTIFY_SOCKET: {error}")).ok()
        });
        let now = Instant::now();
        let watchdog = sd_notify::watchdog_enabled().map(|limit| ((limit / 3).max(Duration::from_millis(10)), now));
        Self { socket, watchdog, status: String::new() }
    }

    pub fn tell(&self, news: News) {
        match news {
            News::Ready => self.send(&[NotifyState::Ready]),
            News::Reloading => {
                self.send(&Vec::from_iter(
                    [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()),
                ));
            }
            News::Stopping(needed) => {
                // This overrides the unit's own limit. `NotifyState::ExtendTimeoutUsec` holds only 71 minutes.
                let extension = format!("EXTEND_TIMEOUT_USEC={}", needed.as_micros());
                self.send(&[NotifyState::Stopping, NotifyState::Status("stopping"), NotifyState::Custom(&extension)]);
            }
        }
    }

    pub fn set_status(&mut self, status: &str) {
        if status != self.status {
            self.send(&[NotifyState::Status(&posse_catalog::text::printable(status))]);
            self.status = status.to_owned();
        }
    }

    /// Pings the watchdog if it is time. Returns when the next ping is due.
    pub fn ping(&mut self, now: Instant) -> Option<Instant> {
        let (interval, due) = self.watchdog?;
        if now >= due {
            self.send(&[NotifyState::Watchdog]);
            self.watchdog = Some((interval, now + interval));
        }
        self.watchdog.map(|(_, due)| due)
    }

    fn send(&self, states: &[NotifyState<'_>]) {
        let Some((socket, address)) = &self.socket else { return };
        let message: String = states.iter().map(|state| format!("{state}\n")).collect();
        if let Err(error) = socket.send_to_addr(message.as_bytes(), address) {
            tracing::debug!("cannot notify systemd: {error}");
        }
    }
}
