//! systemd's journal, which takes a line's priority from its first characters.

use std::env;
use std::os::fd::AsFd;

use posse_config::Level;

/// Whether that output goes straight to the journal.
pub fn receives(output: impl AsFd) -> bool {
    let is_named = |stat: rustix::fs::Stat| {
        env::var("JOURNAL_STREAM").is_ok_and(|stream| stream == format!("{}:{}", stat.st_dev, stat.st_ino))
    };
    rustix::fs::fstat(output).is_ok_and(is_named)
}

pub fn prefix(level: Level) -> &'static str {
    match level {
        Level::Debug => "<7>",
        Level::Info => "",
        Level::Warn => "<4>",
        Level::Error => "<3>",
        Level::Fatal => "<2>",
    }
}
