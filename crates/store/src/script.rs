//! Lua scripts, and their arguments.

use std::sync::OnceLock;

use bytes::Bytes;
use serde::Serialize;

use crate::linker;

pub(crate) struct Script {
    pub name: &'static str,
    body: &'static str,
    linked: OnceLock<Linked>,
}

pub(crate) struct Linked {
    pub source: String,
    pub sha1: String,
}

impl Script {
    pub const fn new(name: &'static str, body: &'static str) -> Self {
        Self { name, body, linked: OnceLock::new() }
    }

    pub fn linked(&'static self) -> &'static Linked {
        self.linked.get_or_init(|| {
            let source = linker::link(self.body);
            Linked { sha1: fred::util::sha1_hash(&source), source }
        })
    }

    pub fn call(&'static self) -> Call {
        Call { script: self, keys: Vec::new(), named: Vec::new(), payloads: Vec::new() }
    }
}

/// The script with this name in `lua/scripts`.
macro_rules! script {
    ($name:literal) => {
        $crate::script::Script::new(
            $name,
            include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/scripts/", $name, ".lua")),
        )
    };
}
pub(crate) use script;

/// The arguments of a plain command, from anything that displays.
macro_rules! words {
    ($($value:expr),* $(,)?) => {
        vec![$(::bytes::Bytes::from($value.to_string())),*]
    };
}
pub(crate) use words;

/// One run of a script.
pub(crate) struct Call {
    pub script: &'static Script,
    keys: Vec<Bytes>,
    /// The members of the JSON object that Lua knows as `args`.
    named: Vec<u8>,
    payloads: Vec<Bytes>,
}

impl Call {
    /// Lua takes `null` for true, so what is absent must be left out, or be `false`.
    pub fn with(mut self, name: &'static str, value: impl Serialize) -> Self {
        self.named.push(if self.named.is_empty() { b'{' } else { b',' });
        self.named.extend([b"\"", name.as_bytes(), b"\":"].into_iter().flatten());
        serde_json::to_writer(&mut self.named, &value).expect("arguments are plain data");
        self
    }

    /// Leaves the argument out if it is `None`.
    pub fn with_some(self, name: &'static str, value: Option<impl Serialize>) -> Self {
        match value {
            Some(value) => self.with(name, value),
            None => self,
        }
    }

    /// Leaves the argument out if it has no items.
    pub fn with_any<T: Serialize>(self, name: &'static str, items: impl IntoIterator<Item = T>) -> Self {
        let items = Vec::from_iter(items);
        self.with_some(name, (!items.is_empty()).then_some(items))
    }

    /// Declares a key, so that Redis tracks it.
    pub fn key(&mut self, key: impl Into<Bytes>) {
        self.keys.push(key.into());
    }

    /// Adds bytes that must arrive as they are, and gives their position in `ARGV`.
    pub fn payload(&mut self, payload: Bytes) -> usize {
        self.payloads.push(payload);
        self.payloads.len() + 1
    }

    /// Those of `EVAL` or `EVALSHA`.
    pub fn arguments(&self, script: &'static str) -> Vec<Bytes> {
        let named = if self.named.is_empty() { b"{}".to_vec() } else { [&self.named[..], b"}"].concat() };
        let head = [Bytes::from_static(script.as_bytes()), self.keys.len().to_string().into()];
        let keys = self.keys.iter().cloned();
        head.into_iter().chain(keys).chain([named.into()]).chain(self.payloads.iter().cloned()).collect()
    }
}
