//! Lua scripts, and the arguments of scripts and commands.

use std::{fmt::Display, sync::OnceLock};

use bytes::Bytes;
use fred::types::Value;

pub(crate) struct Script {
    pub source: &'static str,
    sha1: OnceLock<String>,
}

impl Script {
    pub const fn new(source: &'static str) -> Self {
        Self { source, sha1: OnceLock::new() }
    }

    pub fn sha1(&self) -> &str {
        self.sha1.get_or_init(|| fred::util::sha1_hash(self.source))
    }
}

/// A script made of files in `lua/`. All but the last define functions for it.
macro_rules! script {
    ($($file:literal),+) => {
        $crate::script::Script::new(concat!($(include_str!(concat!("../lua/", $file, ".lua"))),+))
    };
}
pub(crate) use script;

/// A list of arguments.
#[derive(Clone, Debug, Default)]
pub(crate) struct Args {
    pub values: Vec<Value>,
    /// The bytes that the call sends or may receive, for its deadline.
    pub weight: usize,
}

impl Args {
    pub fn text(&mut self, value: impl Display) -> &mut Self {
        self.bytes(value.to_string().into())
    }

    pub fn word(&mut self, word: &'static str) -> &mut Self {
        self.bytes(Bytes::from_static(word.as_bytes()))
    }

    pub fn bytes(&mut self, value: Bytes) -> &mut Self {
        self.weight += value.len();
        self.values.push(Value::Bytes(value));
        self
    }
}

impl<T: Display> FromIterator<T> for Args {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        let mut args = Self::default();
        for value in values {
            args.text(value);
        }
        args
    }
}

/// [`Args`] from anything that displays.
macro_rules! args {
    ($($value:expr),* $(,)?) => {
        <$crate::script::Args as FromIterator<String>>::from_iter([$($value.to_string()),*])
    };
}
pub(crate) use args;
