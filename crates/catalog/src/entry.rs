//! One worker in a catalogue, and how it is read from YAML as Ruby or a person writes it.

use std::fmt;

use serde::de::{self, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Serialize};

use crate::{QueueName, closest, text};

/// A worker class with the attributes that queries match. An attribute that is `None` equals nothing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The worker's generated queue, whatever the routing.
    pub name: QueueName,
    pub worker_name: Option<String>,
    pub feature_category: Option<String>,
    pub has_external_dependencies: Option<bool>,
    pub urgency: Option<String>,
    pub resource_boundary: Option<String>,
    pub weight: u32,
    pub idempotent: Option<bool>,
    pub tags: Vec<String>,
    pub queue_namespace: Option<String>,
}

impl Entry {
    /// An entry with the attributes of a GitLab worker that declares none.
    pub fn new(name: QueueName) -> Self {
        Self {
            queue_namespace: name.namespace().map(str::to_owned),
            name,
            worker_name: None,
            feature_category: None,
            has_external_dependencies: Some(false),
            urgency: Some("low".into()),
            resource_boundary: Some("unknown".into()),
            weight: 1,
            idempotent: Some(false),
            tags: Vec::new(),
        }
    }

    pub(crate) fn to_yaml(&self) -> String {
        let is_bare = |text: &str| {
            text.starts_with(|c: char| c.is_ascii_alphabetic())
                && !text.ends_with(':')
                && text.chars().all(|c| c.is_ascii_alphanumeric() || "_:".contains(c))
        };
        // Ruby reads these words as something other than strings.
        let is_special =
            |text: &str| ["null", "true", "false", "yes", "no", "on", "off", "y", "n"].contains(&&*text.to_lowercase());
        let string =
            |text: &str| if is_bare(text) && !is_special(text) { format!(" {text}") } else { format!(" {text:?}") };
        let symbol = |text: &String| format!(" :{}", string(text).trim_start());
        let flag = |flag: Option<bool>| flag.map(|flag| format!(" {flag}"));
        let tags = self.tags.iter().map(|tag| format!("\n  -{}", symbol(tag))).reduce(|list, tag| list + &tag);
        let values = [
            Some(string(&self.name)),
            self.worker_name.as_deref().map(string),
            self.feature_category.as_ref().map(symbol),
            flag(self.has_external_dependencies),
            self.urgency.as_ref().map(symbol),
            self.resource_boundary.as_ref().map(symbol),
            Some(format!(" {}", self.weight)),
            flag(self.idempotent),
            tags.or(Some(" []".into())),
            self.queue_namespace.as_ref().map(symbol),
        ];
        let line = |(key, value): (&str, Option<String>)| {
            format!("{} :{key}:{}\n", if key == KEYS[0] { '-' } else { ' ' }, value.unwrap_or_default())
        };
        KEYS.into_iter().zip(values).map(line).collect()
    }
}

const KEYS: [&str; 10] = [
    "name",
    "worker_name",
    "feature_category",
    "has_external_dependencies",
    "urgency",
    "resource_boundary",
    "weight",
    "idempotent",
    "tags",
    "queue_namespace",
];

/// An [`Entry`] as a file spells it: a bare queue name, or a map whose keys and values may be Ruby symbols.
pub(crate) struct Written(pub Entry);

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EntryVisitor).map(Self)
    }
}

struct EntryVisitor;

impl<'de> Visitor<'de> for EntryVisitor {
    type Value = Entry;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a queue name, or a map with `name` or `worker_name`")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Entry, E> {
        Ok(Entry::new(word(name)?.as_str().into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Entry, A::Error> {
        let mut entry = Entry::new("".into());
        let mut name = None;
        while let Some(Word(key)) = map.next_key()? {
            let mut next_word = || map.next_value::<Option<Word>>().map(|word| word.map(|Word(word)| word));
            match key.as_str() {
                "name" => name = next_word()?,
                "worker_name" => entry.worker_name = next_word()?,
                "feature_category" => entry.feature_category = next_word()?,
                "urgency" => entry.urgency = next_word()?,
                "resource_boundary" => entry.resource_boundary = next_word()?,
                "queue_namespace" => entry.queue_namespace = next_word()?,
                "has_external_dependencies" => entry.has_external_dependencies = map.next_value::<Flag>()?.0,
                "idempotent" => entry.idempotent = map.next_value::<Flag>()?.0,
                "weight" => entry.weight = map.next_value::<Weight>()?.0,
                "tags" => entry.tags = map.next_value::<Tags>()?.0,
                // GitLab adds keys now and then, so only a likely slip is a fault.
                other => match closest(other, KEYS) {
                    Some(meant) => return Err(de::Error::custom(format!("unknown key `{other}` (try `{meant}`)"))),
                    None => _ = map.next_value::<IgnoredAny>()?,
                },
            }
        }
        entry.name = match (name, &entry.worker_name) {
            (Some(name), _) => name.as_str().into(),
            (None, Some(class)) => QueueName::generated(class, entry.queue_namespace.as_deref()),
            (None, None) => return Err(de::Error::custom("the entry needs `name` or `worker_name`")),
        };
        entry.queue_namespace = entry.queue_namespace.or_else(|| entry.name.namespace().map(str::to_owned));
        Ok(entry)
    }
}

/// A string or symbol, without the symbol's colon.
fn word<E: de::Error>(written: &str) -> Result<String, E> {
    let word = written.trim().trim_start_matches(':').trim_matches('"');
    match text::damage(word) {
        Some(damage) => Err(E::custom(format!("{word:?} {damage}"))),
        None if word.is_empty() || word.contains(|c: char| c.is_control() || c.is_whitespace()) => {
            Err(E::custom(format!("{written:?} is not a name: it is empty or holds white space")))
        }
        None => Ok(word.to_owned()),
    }
}

/// Reads a scalar's text with `parse`. Failing inside the visitor is what gives the error the value's line.
fn scalar<'de, D: Deserializer<'de>, T>(from: D, parse: fn(&str) -> Result<T, String>) -> Result<T, D::Error> {
    struct Scalar<T>(fn(&str) -> Result<T, String>);
    impl<T> Visitor<'_> for Scalar<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a single value")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            self.0(text).map_err(E::custom)
        }
    }
    from.deserialize_str(Scalar(parse))
}

struct Word(String);

impl<'de> Deserialize<'de> for Word {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        scalar(from, |text| word(text).map(Self).map_err(|error: de::value::Error| error.to_string()))
    }
}

struct Flag(Option<bool>);

impl<'de> Deserialize<'de> for Flag {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        scalar(from, |text| match text.to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(Self(Some(true))),
            "false" | "no" | "off" => Ok(Self(Some(false))),
            "" | "~" | "null" => Ok(Self(None)),
            _ => Err(format!("expected true or false, found {text:?}")),
        })
    }
}

struct Weight(u32);

impl<'de> Deserialize<'de> for Weight {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        scalar(from, |text| match text {
            "" | "~" | "null" => Ok(Self(1)),
            _ => {
                text.replace('_', "").parse().map(Self).map_err(|_| format!("expected a whole number, found {text:?}"))
            }
        })
    }
}

struct Tags(Vec<String>);

impl<'de> Deserialize<'de> for Tags {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Tags(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Tags {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of tags")
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_str<E: de::Error>(self, tags: &str) -> Result<Self, E> {
        tags.split(',').map(word).collect::<Result<_, _>>().map(Self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut tags: A) -> Result<Self, A::Error> {
        while let Some(Word(tag)) = tags.next_element()? {
            self.0.push(tag);
        }
        Ok(self)
    }
}
