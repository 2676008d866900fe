//! Finding the daemons that run on this host.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use posse_supervisor::remote::{self, Answer, Description, Request};

/// The settings file of the package's service.
pub const PACKAGED: &str = "/etc/posse/posse.rb";

pub struct Daemon {
    pub pid: u32,
    /// `None` if it will not say, as to another user.
    pub description: Option<Box<Description>>,
}

impl Daemon {
    pub fn all() -> Vec<Self> {
        remote::supervisors().into_iter().filter_map(Self::at).collect()
    }

    pub fn at(pid: u32) -> Option<Self> {
        match remote::ask(pid, Request::Describe, Some(Duration::from_secs(2))) {
            Ok(Answer::Description(description)) => Some(Self { pid, description: Some(description) }),
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionRefused => None,
            _ => Some(Self { pid, description: None }),
        }
    }

    pub fn configs(&self) -> &[PathBuf] {
        self.description.as_ref().map_or(&[], |description| &description.configs)
    }

    /// The one that has the `named` settings file. With none named, the only one, or else the package's.
    pub fn choose<'a>(all: &'a [Self], named: Option<&Path>) -> Option<&'a Self> {
        if let ([only], None) = (all, named) {
            return Some(only);
        }
        let wanted = fs::canonicalize(named.unwrap_or(PACKAGED.as_ref())).ok()?;
        let mut found = all.iter().filter(|daemon| daemon.configs().contains(&wanted));
        found.next().filter(|_| found.next().is_none())
    }
}
