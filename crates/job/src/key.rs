//! A job's key: the tenant, user or account among which threads are shared.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use crate::{Job, compression, json_text};

/// A longer key is known only by its id.
const MAX_SHOWN_BYTES: usize = 200;
const MAX_PATH_BYTES: usize = 200;

/// Where in a job its key is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum KeyPath {
    /// The field of the context with this name, such as `meta.user`.
    Context(String),
    /// The argument at this position, and then these names or positions within it.
    Argument(usize, Vec<String>),
}

/// A digest of a key's text. It stands for the key in Redis and in logs, where the text could be long or secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct KeyId(u64);

/// A key as an operator names it: by its text, or by `#` and its id. Keys with one id are equal.
#[derive(Clone, Debug)]
pub struct Key {
    pub id: KeyId,
    text: Option<String>,
}

impl KeyPath {
    /// Whether the job must be inflated before its key can be read.
    pub fn needs_inflating(&self, job: &Job) -> bool {
        matches!(self, Self::Argument(..)) && compression::is_compressed(job)
    }

    pub fn id_in(&self, job: &Job) -> KeyId {
        self.find(job).map_or(KeyId::NONE, |json| KeyId::of(&text_of(json)))
    }

    /// The key as it may be shown. By the log's rule, an argument must be a number or at a `loggable` position.
    pub fn key_in(&self, job: &Job, loggable: &[usize]) -> Key {
        let Some(json) = self.find(job) else { return Key::from(KeyId::NONE) };
        let key = Key::named(&text_of(json));
        match self {
            Self::Argument(position, names) if loggable.contains(position) || (names.is_empty() && is_number(json)) => {
                key
            }
            Self::Argument(..) => key.concealed(),
            Self::Context(_) => key,
        }
    }

    fn find<'a>(&self, job: &'a Job) -> Option<&'a str> {
        let json = match self {
            Self::Context(name) => job.raw(name)?,
            Self::Argument(..) if self.needs_inflating(job) => return None,
            Self::Argument(position, names) => {
                names.iter().try_fold(element(job.own_arguments(), *position)?, |json, name| member(json, name))?
            }
        };
        (json != "null").then_some(json)
    }
}

fn element(json: &str, position: usize) -> Option<&str> {
    serde_json::from_str::<Vec<&RawValue>>(json).ok()?.get(position).map(|value| value.get())
}

fn member<'a>(json: &'a str, name: &str) -> Option<&'a str> {
    if json.starts_with('[') {
        return element(json, name.parse().ok()?);
    }
    serde_json::from_str::<HashMap<String, &RawValue>>(json).ok()?.get(name).map(|value| value.get())
}

/// A number and the string of its digits are one key. A record that Active Job has serialised is its global id.
fn text_of(json: &str) -> Cow<'_, str> {
    let record = if json.starts_with('{') { member(json, "_aj_globalid") } else { None };
    json_text(record.unwrap_or(json)).unwrap_or(json.into())
}

fn is_number(json: &str) -> bool {
    json.starts_with(|first: char| first == '-' || first.is_ascii_digit())
}

impl FromStr for KeyPath {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts: Vec<_> = text.split('.').collect();
        let is_word = |part: &&str| !part.is_empty() && !part.contains(|c: char| c.is_control() || "[] ".contains(c));
        let path = match parts[..] {
            _ if text.len() > MAX_PATH_BYTES || !parts.iter().all(is_word) => None,
            ["meta", _, ..] => Some(Self::Context(text.into())),
            ["args", position, ref names @ ..] => {
                let names = names.iter().map(|name| (*name).into()).collect();
                position.parse().ok().map(|position| Self::Argument(position, names))
            }
            _ => None,
        };
        path.ok_or(
            "expected a field of the context, such as meta.root_namespace, or an argument by its position from 0, \
             such as args.0 or args.1.account_id",
        )
    }
}

impl fmt::Display for KeyPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Context(name) => f.write_str(name),
            Self::Argument(position, names) => {
                write!(f, "args.{position}")?;
                names.iter().try_for_each(|name| write!(f, ".{name}"))
            }
        }
    }
}

impl KeyId {
    /// Shared by the jobs that have no key, or an empty one.
    pub const NONE: Self = Self(0);
    /// Shared by the held-back jobs whose keys have not been read, as in a class with no `fair_by`.
    pub const UNSORTED: Self = Self(u64::MAX);

    pub fn of(text: &str) -> Self {
        let number = |digest: &[u8]| digest[..8].iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        if text.is_empty() { Self::NONE } else { Self(number(&Sha256::digest(text))) }
    }
}

impl FromStr for KeyId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_hex = text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        u64::from_str_radix(text, 16).ok().filter(|_| is_hex).map(Self).ok_or("expected 16 hex digits")
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Key {
    /// What the empty key is called.
    const NONE: &str = "#none";

    pub fn named(text: &str) -> Self {
        let is_shown = (1..=MAX_SHOWN_BYTES).contains(&text.len()) && Self::id_spelt_by(text).is_none();
        Self { id: KeyId::of(text), text: is_shown.then(|| text.into()) }
    }

    /// The same key, shown only by its id.
    pub fn concealed(self) -> Self {
        self.id.into()
    }

    pub fn is_number(&self) -> bool {
        self.text.as_ref().is_some_and(|text| text.parse::<i64>().is_ok())
    }

    fn id_spelt_by(text: &str) -> Option<KeyId> {
        if text == Self::NONE { Some(KeyId::NONE) } else { text.strip_prefix('#')?.parse().ok() }
    }
}

impl From<KeyId> for Key {
    fn from(id: KeyId) -> Self {
        Self { id, text: None }
    }
}

/// Reads what [`Display`](fmt::Display) writes.
impl From<&str> for Key {
    fn from(text: &str) -> Self {
        Self::id_spelt_by(text).map_or_else(|| Self::named(text), Self::from)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.text {
            Some(text) => f.write_str(text),
            None if self.id == KeyId::NONE => f.write_str(Self::NONE),
            None => write!(f, "#{}", self.id),
        }
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Key {}

macro_rules! stored_as_text {
    ($($name:ident),*) => {$(
        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    )*};
}
stored_as_text!(KeyPath, KeyId);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn job(members: &str) -> Job {
        Job::parse(format!("{{{members}}}").as_bytes()).unwrap()
    }

    fn path(text: &str) -> KeyPath {
        text.parse().unwrap()
    }

    #[test]
    fn keys_come_from_the_context_or_the_jobs_own_arguments() {
        let wrapped = r#""wrapped":"A","args":[{"arguments":[{"_aj_globalid":"gid://a/User/1"},{"id":7}]}]"#;
        for (members, place, key) in [
            (r#""meta.user":"ann""#, "meta.user", "ann"),
            (r#""args":[1,{"account_id":42}]"#, "args.1.account_id", "42"),
            (r#""args":["\u0034\u0032"]"#, "args.0", "42"),
            (r#""args":[[true,[5]]]"#, "args.0.1.0", "5"),
            (wrapped, "args.0", "gid://a/User/1"),
            (wrapped, "args.1.id", "7"),
            (r#""args":[null]"#, "args.0", "#none"),
            (r#""args":[""]"#, "args.0", "#none"),
            (r#""args":[3]"#, "args.0.id", "#none"),
            (r#""args":"odd""#, "args.0", "#none"),
            (r#""args":["eJw="],"compressed":true"#, "args.0", "#none"),
        ] {
            assert_eq!(path(place).key_in(&job(members), &[0, 1]).to_string(), key, "{members}");
            assert_eq!(path(place).id_in(&job(members)), Key::from(key).id, "{members}");
        }
    }

    #[test]
    fn a_key_is_filtered_like_its_argument_and_a_long_one_is_not_shown() {
        let shown = |members: &str, place| path(place).key_in(&job(members), &[]).to_string();
        assert_eq!(shown(r#""args":["secret",5]"#, "args.0"), "#2bb80d537b1da3e3");
        assert_eq!(shown(r#""args":["secret",5]"#, "args.1"), "5");
        assert_eq!(shown(&format!(r#""meta.user":"{}""#, "x".repeat(201)), "meta.user").len(), 17);
    }

    #[test]
    fn other_paths_are_refused() {
        for text in ["", "meta", "meta.", "args", "args.first", "args.-1", "args[0]", "args.0..id", "user", "meta.a b"]
        {
            assert!(text.parse::<KeyPath>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(15), ..ProptestConfig::default() })]

        #[test]
        fn any_key_reads_back_from_how_it_is_shown(text in "#?(none|[0-9a-f]{16}|.{0,80})") {
            let key = Key::named(&text);
            prop_assert_eq!(Key::from(key.to_string().as_str()).id, KeyId::of(&text));
            prop_assert!(key.to_string().len() <= MAX_SHOWN_BYTES);
        }

        #[test]
        fn a_path_reads_back_and_finds_something_or_nothing(text in "(args|meta)(\\.[a01]{1,2}){1,3}", args in "[\\[\\]{}\":,a01]{0,12}") {
            if let Ok(path) = text.parse::<KeyPath>() {
                prop_assert_eq!(path.to_string().parse(), Ok(path.clone()));
                if let Ok(job) = Job::parse(format!(r#"{{"args":[{args}]}}"#).as_bytes()) {
                    prop_assert_eq!(path.key_in(&job, &[]).id, path.id_in(&job));
                }
            }
        }
    }
}
