//! Lua scripts, and their arguments.

use std::sync::OnceLock;

use bytes::Bytes;
use serde::Serialize;

pub(crate) struct Script {
    pub source: &'static str,
    sha1: OnceLock<String>,
}

impl Script {
    pub const fn new(source: &'static str) -> Self {
        Self { source, sha1: OnceLock::new() }
    }

    pub fn sha1(&'static self) -> &'static str {
        self.sha1.get_or_init(|| fred::util::sha1_hash(self.source))
    }

    pub fn call(&'static self) -> Call {
        Call { script: self, keys: Vec::new(), named: Vec::new(), payloads: Vec::new() }
    }
}

/// A script whose body is one file in `lua/`. It can use the functions of `common.lua`, and of the files named after.
macro_rules! script {
    ($body:literal $(, $library:literal)*) => {
        $crate::script::Script::new(concat!(
            // Dragonfly otherwise refuses a script that works out its own keys.
            "--!df flags=allow-undeclared-keys\n",
            include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/common.lua")),
            $(include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/", $library, ".lua")),)*
            "return guard(function()\n",
            include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/lua/", $body, ".lua")),
            "end)\n",
        ))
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
