//! An [`Entry`] as Ruby or a person writes it: a bare queue name, or a map whose keys and values may be symbols.

use crate::entry::KEYS;
use crate::yaml::{Node, Shape};
use crate::{Entry, QueueName, closest, did_you_mean, text};

const URGENCIES: [&str; 3] = ["high", "low", "throttled"];
const BOUNDARIES: [&str; 3] = ["cpu", "memory", "unknown"];

pub(crate) fn entry(node: &Node, warnings: &mut Vec<String>) -> Result<Entry, String> {
    match node.shape {
        Shape::List(_) => return Err(node.fault("expected a queue name, or a map with `name` or `worker_name`")),
        Shape::Map(_) => {}
        Shape::Scalar { .. } => {
            warnings.extend(missing_space(node));
            return Ok(Entry::new(word(node)?.as_str().into()));
        }
    }
    let (mut entry, mut name) = (Entry::new("".into()), None);
    for (key, value) in node.members() {
        let optional = || (!value.is_null()).then(|| word(value)).transpose();
        let mut one_of =
            |known: [&str; 3]| optional().inspect(|found| warnings.extend(unknown_value(key, found, known)));
        match word(key)?.as_str() {
            "name" => name = optional()?,
            "worker_name" => entry.worker_name = optional()?,
            "feature_category" => entry.feature_category = optional()?,
            "urgency" => entry.urgency = one_of(URGENCIES)?,
            "resource_boundary" => entry.resource_boundary = one_of(BOUNDARIES)?,
            "queue_namespace" => entry.queue_namespace = optional()?,
            "has_external_dependencies" => entry.has_external_dependencies = flag(value)?,
            "idempotent" => entry.idempotent = flag(value)?,
            "weight" => entry.weight = weight(value)?,
            "tags" => entry.tags = tags(value)?,
            // GitLab adds keys now and then, so only a likely slip is a fault.
            other => match closest(other, KEYS) {
                Some(meant) => return Err(key.fault(format!("unknown key `{other}` (try `{meant}`)"))),
                None => warnings.extend(missing_space(key)),
            },
        }
    }
    entry.name = match (name, &entry.worker_name) {
        (Some(name), _) => name.as_str().into(),
        (None, Some(class)) => QueueName::generated(class, entry.queue_namespace.as_deref()),
        (None, None) => return Err(node.fault("the entry needs `name` or `worker_name`")),
    };
    entry.queue_namespace = entry.queue_namespace.or_else(|| entry.name.namespace().map(str::to_owned));
    Ok(entry)
}

fn missing_space(node: &Node) -> Option<String> {
    let is_pair =
        |word: &&str| word.trim_start_matches(':').split_once(':').is_some_and(|(key, _)| KEYS.contains(&key));
    let pair = node.text()?.split_whitespace().find(is_pair)?;
    Some(node.fault(format!("{pair:.100} is read as one word; a key needs a space after its colon")))
}

fn unknown_value(key: &Node, found: &Option<String>, known: [&str; 3]) -> Option<String> {
    let found = found.as_deref().filter(|found| !known.contains(found))?;
    let advice = did_you_mean(found, known);
    Some(key.fault(format!("{} is {found:.100}, which is none of {}{advice}", key.name()?, known.join(", "))))
}

fn scalar(node: &Node) -> Result<&str, String> {
    node.text().ok_or_else(|| node.fault("expected a single value"))
}

fn word(node: &Node) -> Result<String, String> {
    let written = scalar(node)?;
    tidy(written).map_err(|cause| missing_space(node).unwrap_or_else(|| node.fault(cause)))
}

/// A string or symbol, without the symbol's colon.
fn tidy(written: &str) -> Result<String, String> {
    let word = written.trim().trim_start_matches(':').trim_matches('"');
    match text::damage(word) {
        Some(damage) => Err(format!("{word:?} {damage}")),
        None if word.is_empty() || word.contains(|c: char| c.is_control() || c.is_whitespace()) => {
            Err(format!("{written:?} is not a name: it is empty or holds white space"))
        }
        None => Ok(word.to_owned()),
    }
}

/// It may be in quotes, though Ruby would take any such text for true.
fn flag(node: &Node) -> Result<Option<bool>, String> {
    match scalar(node)?.to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(Some(true)),
        "false" | "no" | "off" => Ok(Some(false)),
        "" | "~" | "null" => Ok(None),
        text => Err(node.fault(format!("expected true or false, found {text:?}"))),
    }
}

fn weight(node: &Node) -> Result<u32, String> {
    let text = scalar(node)?;
    if matches!(text, "" | "~" | "null") {
        return Ok(1);
    }
    let number = node.to_json().as_u64().and_then(|number| number.try_into().ok());
    number
        .or(text.replace('_', "").parse().ok())
        .ok_or_else(|| node.fault(format!("expected a whole number, found {text:?}")))
}

fn tags(node: &Node) -> Result<Vec<String>, String> {
    match &node.shape {
        _ if node.is_null() => Ok(Vec::new()),
        Shape::Scalar { text, .. } => text.split(',').map(|tag| tidy(tag).map_err(|cause| node.fault(cause))).collect(),
        Shape::List(tags) => tags.iter().map(word).collect(),
        Shape::Map(_) => Err(node.fault("expected a list of tags")),
    }
}
