//! How the log is written.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Somewhere that the log goes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Destination {
    pub target: Target,
    pub format: Format,
    pub level: Level,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Target {
    Stdout,
    Stderr,
    File(PathBuf),
}

impl Destination {
    /// Reads `PATH[,FORMAT][,LEVEL]`, where what is left out is as in `usual`.
    pub(crate) fn parse(text: &str, usual: &Self) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim);
        let target = match parts.next().unwrap_or_default() {
            "" => return Err("needs a path, or stdout or stderr".into()),
            "stdout" | "-" => Target::Stdout,
            "stderr" => Target::Stderr,
            path => Target::File(path.into()),
        };
        parts.try_fold(Self { target, ..*usual }, |destination, part| match (part.parse(), part.parse()) {
            (Ok(format), _) => Ok(Self { format, ..destination }),
            (_, Ok(level)) => Ok(Self { level, ..destination }),
            _ => Err(format!("has {part:?} after a comma, where json, text or a level is expected")),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Format {
    Json,
    Text,
}

impl FromStr for Format {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "json" => Ok(Self::Json),
            // Older gitlab.rb files call the text format `default`.
            "text" | "default" => Ok(Self::Text),
            _ => Err("expected json or text"),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Json => "json",
            Self::Text => "text",
        })
    }
}

/// A line's severity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Level {
    Debug,
    Info,
    Warn,
    Error,
    Fatal,
}

impl Level {
    pub const ALL: [Self; 5] = [Self::Debug, Self::Info, Self::Warn, Self::Error, Self::Fatal];

    /// The name in a log line.
    pub fn as_str(self) -> &'static str {
        ["DEBUG", "INFO", "WARN", "ERROR", "FATAL"][self as usize]
    }
}

impl FromStr for Level {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let level = Self::ALL.into_iter().find(|level| level.as_str().eq_ignore_ascii_case(text));
        level.ok_or("expected debug, info, warn, error or fatal")
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.as_str().to_lowercase())
    }
}
