//! A job's JSON, indexed by top-level key and otherwise left exactly as it came.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use posse_catalog::QueueName;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{TimeUnit, Timestamp};

/// The deepest nesting of a payload, which is also where Ruby's parser gives up.
pub const MAX_NESTING: usize = 100;

/// A job's id.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Jid(String);

impl Jid {
    /// 24 random hex digits, as Sidekiq makes them.
    pub fn random() -> Self {
        Self(random_hex::<12>())
    }

    /// The same from a generator, for code that must replay.
    pub fn drawn(random: &mut fastrand::Rng) -> Self {
        Self(format!("{:024x}", random.u128(..) >> 32))
    }
}

impl fmt::Display for Jid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// `N` bytes from the kernel as hex, so that processes started together cannot draw the same ids.
pub(crate) fn random_hex<const N: usize>() -> String {
    let mut bytes = [0u8; N];
    if rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty()) != Ok(N) {
        fastrand::fill(&mut bytes);
    }
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

/// Why some bytes are not a job.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it is not UTF-8")]
    Encoding,
    #[error("it is not a JSON object (see column {column})")]
    Json { column: usize },
    #[error("it is nested deeper than the limit of {MAX_NESTING}")]
    Nesting,
}

/// A JSON object with the position of each member. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Job {
    text: Arc<str>,
    members: Arc<[Member]>,
    /// The [`key_bit`] of each key. A job is asked for a few dozen keys, and has few of them.
    key_bits: u64,
}

#[derive(Debug)]
struct Member {
    /// With its quotes.
    key: Range<usize>,
    /// The decoded key, in the rare case that it is written with escapes.
    unescaped: Option<Box<str>>,
    value: Range<usize>,
}

impl Job {
    pub fn parse(bytes: &[u8]) -> Result<Self, Unreadable> {
        let text = str::from_utf8(bytes).map_err(|_| Unreadable::Encoding)?;
        if nests_deeper_than(bytes, MAX_NESTING) {
            return Err(Unreadable::Nesting);
        }
        let mut reader = serde_json::Deserializer::from_str(text);
        // serde's message can quote the payload, which may hold secrets; only the position is kept.
        let members = reader.deserialize_map(Index(text)).and_then(|members| reader.end().map(|()| members));
        let members = members.map_err(|error| Unreadable::Json { column: error.column() })?;
        Ok(Self::new(text.into(), members))
    }

    fn new(text: Arc<str>, members: Vec<Member>) -> Self {
        let job = Self { text, members: members.into(), key_bits: 0 };
        Self { key_bits: job.members().fold(0, |bits, (key, _)| bits | key_bit(key)), ..job }
    }

    /// A job with no keys, to [`edit`](Self::edit) into a new one.
    pub fn empty() -> Self {
        Self::new("{}".into(), Vec::new())
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The payload's bytes, shared rather than copied.
    pub fn to_bytes(&self) -> bytes::Bytes {
        bytes::Bytes::from_owner(Arc::<[u8]>::from(self.text.clone()))
    }

    /// Each key with the JSON text of its value, in order. A repeated key appears each time.
    pub fn members(&self) -> impl DoubleEndedIterator<Item = (&str, &str)> + ExactSizeIterator + Clone {
        self.members.iter().map(|member| {
            let key =
                member.unescaped.as_deref().unwrap_or_else(|| &self.text[member.key.start + 1..member.key.end - 1]);
            (key, &self.text[member.value.clone()])
        })
    }

    /// The JSON text of a value. As in Ruby, the last of a repeated key wins.
    #[inline]
    pub fn raw(&self, key: &str) -> Option<&str> {
        if self.key_bits & key_bit(key) == 0 { None } else { self.find(key) }
    }

    fn find(&self, key: &str) -> Option<&str> {
        let is_named = |member: &&Member| match &member.unescaped {
            None => {
                member.key.len() == key.len() + 2
                    && self.text.as_bytes()[member.key.start + 1..].starts_with(key.as_bytes())
            }
            Some(name) => **name == *key,
        };
        self.members.iter().rev().find(is_named).map(|member| &self.text[member.value.clone()])
    }

    /// A value, if it is there and has the type asked for.
    pub fn get<'a, T: Deserialize<'a>>(&'a self, key: &str) -> Option<T> {
        serde_json::from_str(self.raw(key)?).ok()
    }

    /// A value that is a string.
    pub fn text(&self, key: &str) -> Option<Cow<'_, str>> {
        json_text(self.raw(key)?)
    }

    pub fn time(&self, key: &str) -> Option<Timestamp> {
        Timestamp::from_number(self.raw(key)?.parse().ok()?)
    }

    /// Whether Ruby would take the value as true: anything but `false`, `null` or absence.
    pub fn is_truthy(&self, key: &str) -> bool {
        !matches!(self.raw(key), None | Some("false" | "null"))
    }

    /// The class that does the work: the one inside an ActiveJob wrapper, else the job's own.
    pub fn class(&self) -> Cow<'_, str> {
        self.text("wrapped").filter(|class| !class.is_empty()).or_else(|| self.text("class")).unwrap_or_default()
    }

    pub fn jid(&self) -> Cow<'_, str> {
        self.text("jid").unwrap_or_default()
    }

    /// The class and the jid, each cut to a length that suits a log line or a table.
    pub fn label(&self) -> (String, String) {
        (format!("{:.500}", self.class()), format!("{:.500}", self.jid()))
    }

    /// The queue that the payload names, or `default`.
    pub fn queue(&self) -> QueueName {
        self.text("queue").as_deref().filter(|queue| !queue.is_empty()).unwrap_or(QueueName::DEFAULT).into()
    }

    /// The JSON text of the arguments as stored, so still compressed if they are.
    pub fn args(&self) -> &str {
        self.raw("args").filter(|args| *args != "null").unwrap_or("[]")
    }

    /// The same, out of Active Job's envelope if they are in one.
    pub fn own_arguments(&self) -> &str {
        #[derive(Deserialize)]
        struct Envelope<'a> {
            #[serde(borrow)]
            arguments: &'a RawValue,
        }
        let envelope = self.raw("wrapped").and_then(|_| self.get::<(Envelope<'_>,)>("args"));
        envelope.map_or(self.args(), |(envelope,)| envelope.arguments.get())
    }

    /// When the job began to wait in its queue.
    pub fn waiting_since(&self) -> Option<Timestamp> {
        self.time("enqueued_at").or_else(|| self.time("created_at"))
    }

    pub fn edit(&self) -> Edit<'_> {
        Edit { job: self, changes: Vec::new() }
    }
}

/// One of 64 bits, which few other keys share.
#[inline]
fn key_bit(key: &str) -> u64 {
    let ends = key.bytes().next().zip(key.bytes().next_back());
    let (first, last) = ends.map_or((0, 0), |(first, last)| (usize::from(first), usize::from(last)));
    1 << ((7 * key.len() + 3 * first + last) % 64)
}

/// The string that some JSON text spells, if it is one.
pub fn json_text(raw: &str) -> Option<Cow<'_, str>> {
    let inner = raw.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') { serde_json::from_str(raw).ok().map(Cow::Owned) } else { Some(inner.into()) }
}

/// What a Ruby hook or middleware did to a job's hash. Keys that it left alone keep their bytes.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Changes {
    set: Vec<(String, Box<RawValue>)>,
    removed: Vec<String>,
}

/// Changes to a [`Job`]. A key that is set keeps its place; new keys go last.
#[must_use]
pub struct Edit<'a> {
    job: &'a Job,
    changes: Vec<(&'a str, Option<Cow<'a, str>>)>,
}

impl<'a> Edit<'a> {
    pub fn set(self, key: &'a str, value: impl Into<serde_json::Value>) -> Self {
        self.set_raw(key, value.into().to_string())
    }

    pub fn set_time(self, key: &'a str, time: Timestamp) -> Self {
        self.set_raw(key, time.to_string())
    }

    /// For the keys whose unit depends on the version of Sidekiq.
    pub fn stamp(self, key: &'a str, time: Timestamp, unit: TimeUnit) -> Self {
        match unit {
            TimeUnit::Seconds => self.set_time(key, time),
            TimeUnit::Milliseconds => self.set(key, time.as_micros() / 1000),
        }
    }

    /// Sets a key to `json`, which must be one valid JSON value.
    pub fn set_raw(self, key: &'a str, json: impl Into<Cow<'a, str>>) -> Self {
        self.change(key, Some(json.into()))
    }

    pub fn remove(self, key: &'a str) -> Self {
        self.change(key, None)
    }

    pub fn apply(self, changes: &'a Changes) -> Self {
        let edit = changes.removed.iter().fold(self, |edit, key| edit.remove(key));
        changes.set.iter().fold(edit, |edit, (key, value)| edit.set_raw(key, value.get()))
    }

    fn change(mut self, key: &'a str, value: Option<Cow<'a, str>>) -> Self {
        self.changes.retain(|(earlier, _)| *earlier != key);
        self.changes.push((key, value));
        self
    }

    pub fn finish(self) -> Job {
        let Self { job, changes } = self;
        let added: usize =
            changes.iter().map(|(key, value)| key.len() + value.as_deref().map_or(0, str::len) + 4).sum();
        let mut text = String::with_capacity(job.text.len() + added);
        let mut members = Vec::with_capacity(job.members.len() + changes.len());
        let mut write = |key: &str, quoted: &str, value: &str| {
            text.push(if text.is_empty() { '{' } else { ',' });
            let start = text.len();
            text.extend([quoted, ":", value]);
            let unescaped = quoted.contains('\\').then(|| key.into());
            members.push(Member {
                key: start..start + quoted.len(),
                unescaped,
                value: text.len() - value.len()..text.len(),
            });
        };
        let mut written = vec![false; changes.len()];
        for (member, (key, value)) in job.members.iter().zip(job.members()) {
            let value = match changes.iter().position(|(changed, _)| *changed == key) {
                Some(index) if std::mem::replace(&mut written[index], true) => None,
                Some(index) => changes[index].1.as_deref(),
                None => Some(value),
            };
            if let Some(value) = value {
                write(key, &job.text[member.key.clone()], value);
            }
        }
        for ((key, value), written) in changes.iter().zip(written) {
            if let (Some(value), false) = (value, written) {
                write(key, &serde_json::Value::from(*key).to_string(), value);
            }
        }
        text.push_str(if text.is_empty() { "{}" } else { "}" });
        Job::new(text.into(), members)
    }
}

struct Index<'a>(&'a str);

impl<'de> Visitor<'de> for Index<'de> {
    type Value = Vec<Member>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Vec<Member>, A::Error> {
        let span = |part: &RawValue| {
            let start = part.get().as_ptr().addr() - self.0.as_ptr().addr();
            start..start + part.get().len()
        };
        let mut members = Vec::with_capacity(12);
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            let unescaped = key.get().contains('\\').then(|| json_text(key.get()).unwrap_or_default().into());
            members.push(Member { key: span(key), unescaped, value: span(value) });
        }
        Ok(members)
    }
}

/// Whether brackets outside strings go more than `limit` deep.
pub(crate) fn nests_deeper_than(json: &[u8], limit: usize) -> bool {
    if memchr::memchr2_iter(b'[', b'{', json).nth(limit).is_none() {
        return false;
    }
    let (mut depth, mut at) = (0usize, 0);
    while let Some(byte) = json.get(at) {
        at += 1;
        match byte {
            b'[' | b'{' if depth == limit => return true,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'"' => loop {
                let Some(next) = json.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) else {
                    return false;
                };
                at += next + 1;
                if json[at - 1] == b'"' {
                    break;
                }
                at += 1;
            },
            _ => {}
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn refuses_what_is_not_a_job() {
        for bytes in [&br#"{"args":[NaN]}"#[..], br#"{"class":"A"#, b"[]", b"null", b"", b"{} {}", b"{\"a\":\"\xFF\"}"]
        {
            assert!(Job::parse(bytes).is_err(), "{bytes:?}");
        }
    }

    #[test]
    fn nesting_is_limited_but_brackets_in_strings_are_free() {
        let nested = |depth| format!(r#"{{"args":{}{}}}"#, "[".repeat(depth), "]".repeat(depth));
        assert!(Job::parse(nested(MAX_NESTING - 1).as_bytes()).is_ok());
        assert!(matches!(Job::parse(nested(MAX_NESTING).as_bytes()), Err(Unreadable::Nesting)));
        assert!(Job::parse(format!(r#"{{"a":"\"{}"}}"#, "[".repeat(500)).as_bytes()).is_ok());
    }

    #[test]
    fn an_edit_replaces_every_spelling_of_a_key() {
        let job = Job::parse(br#"{"a":1, "b" : 1.0, "\u0061":2, "c":3}"#).unwrap();
        assert_eq!(job.get("a"), Some(2));
        assert_eq!(job.edit().set("a", 5).remove("c").set("d", "x").finish().as_str(), r#"{"a":5,"b":1.0,"d":"x"}"#);
    }

    /// JSON as text, in forms that a parser and printer would not give back.
    fn values() -> impl Strategy<Value = String> {
        let leaf = prop_oneof![
            r"-?[1-9][0-9]{0,30}(\.[0-9]{1,4}0)?([eE][+-]?[0-9]{1,2})?",
            r#""([a-z\[{é]|\\n|\\u00e9|\\"|\\/){0,8}""#,
            "true|false|null",
        ];
        leaf.prop_recursive(4, 24, 4, |inner| {
            prop_oneof![
                vec(inner.clone(), 0..4).prop_map(|items| format!("[{}]", items.join(" , "))),
                vec(inner, 0..4).prop_map(|items| {
                    let members: Vec<_> =
                        items.iter().enumerate().rev().map(|(i, v)| format!(r#""k{i}": {v}"#)).collect();
                    format!("{{{}}}", members.join(","))
                }),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), ..ProptestConfig::default() })]

        #[test]
        fn an_edit_keeps_the_bytes_of_other_values(values in vec(values(), 0..6), key in r"\PC{0,6}", new in ".*") {
            let members: Vec<_> = values.iter().enumerate().map(|(i, v)| format!(r#" "member-{i}" : {v} "#)).collect();
            let job = Job::parse(format!("{{{}}}", members.join(",")).as_bytes()).unwrap();
            let edited = job.edit().set(&key, new.as_str()).finish();
            for job in [Job::parse(edited.as_str().as_bytes()).unwrap(), edited] {
                prop_assert_eq!(job.text(&key).unwrap(), new.as_str());
                prop_assert_eq!(job.members().take(values.len()).map(|(_, value)| value).collect::<Vec<_>>(), values.clone());
            }
        }

        #[test]
        fn any_bytes_are_kept_or_refused(text in r#"\{("a"|"\\u0061"|[:,\[\]{}1"\\ ]){0,12}\}"#) {
            let is_object = serde_json::from_str::<serde_json::Value>(&text).is_ok();
            let parsed = Job::parse(text.as_bytes()).ok();
            prop_assert_eq!(parsed.as_ref().map(Job::as_str), is_object.then_some(&*text));
        }
    }
}
