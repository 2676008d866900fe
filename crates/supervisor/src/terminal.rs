//! The terminal in whose foreground the daemon may be running.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;

use posse_config::{Settings, Target};
use posse_protocol::plan::Plan;
use rustix::termios::{tcgetpgrp, ttyname};

pub(crate) struct Terminal {
    /// `None` under nohup or a service manager.
    device: Option<OwnedFd>,
    is_foreground: bool,
}

impl Terminal {
    pub fn find() -> Self {
        let (stdin, stdout, stderr) = (io::stdin(), io::stdout(), io::stderr());
        let device = [stdin.as_fd(), stdout.as_fd(), stderr.as_fd()].into_iter().find(|fd| tcgetpgrp(fd).is_ok());
        let mut terminal = Self { device: device.and_then(|fd| fd.try_clone_to_owned().ok()), is_foreground: false };
        terminal.has_closed();
        terminal
    }

    /// Whether it has gone while the daemon was in its foreground. The HUP that comes with that is no call to restart.
    pub fn has_closed(&mut self) -> bool {
        match self.device.as_ref().map(tcgetpgrp) {
            Some(Ok(group)) => {
                self.is_foreground = group == rustix::process::getpgrp();
                false
            }
            Some(Err(_)) => self.is_foreground,
            None => false,
        }
    }

    /// The pools that the settings call for, with this terminal for their debuggers.
    pub fn plans(&self, settings: &Settings) -> Vec<Plan> {
        let path = ttyname(io::stdin(), Vec::new()).ok().filter(|_| self.is_foreground);
        let is_only_log = settings.logs.iter().all(|log| matches!(log.target, Target::Stdout | Target::Stderr));
        let terminal = path.map(|path| posse_protocol::runner::Terminal {
            path: OsString::from_vec(path.into_bytes()).into(),
            takes_output: settings.environment == "development" && io::stdout().is_terminal() && is_only_log,
        });
        posse_pool::plans(settings).into_iter().map(|plan| Plan { terminal: terminal.clone(), ..plan }).collect()
    }
}
