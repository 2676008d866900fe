//! One worker in a catalogue.

use serde::{Deserialize, Serialize};

use crate::QueueName;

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

pub(crate) const KEYS: [&str; 10] = [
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
