//! What operators have paused or limited. It is one hash, which every pool on the Redis obeys.

use std::collections::{BTreeMap, BTreeSet};

use posse_config::{Rate, Weight};
use posse_job::Timestamp;
use posse_job::key::{Key, KeyId};
use posse_protocol::{Controls, Part, Pause, Source, Subject, Target};
use serde_json::{Value, json};

use crate::link::Link;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static CONTROL: Script = script!("control");

/// A value that is there, and means no end or no limit.
const NONE: &str = "none";
/// A field has only a key's id. How to show the key follows the value, after this.
const BEFORE_KEY: char = '\t';

#[derive(Debug)]
pub enum Change {
    Pause(Pause),
    Resume(Target),
    Concurrency(Limited, Option<u32>),
    Rate(Limited, Option<Rate>),
    Weight(Limited, Weight),
    /// Goes back to the settings.
    Reset(Limited),
}

/// The jobs that a change to the limits is for.
#[derive(Clone, Debug)]
pub enum Limited {
    All(Subject),
    EachKey(Subject),
    Key(Subject, Key),
}

impl Change {
    fn encode(&self) -> Vec<Value> {
        let set = |field: String, value: Option<String>| {
            let key = self.key().map(|key| format!("{BEFORE_KEY}{key}")).unwrap_or_default();
            vec![json!({ "field": field, "value": value.unwrap_or_else(|| NONE.into()) + &key })]
        };
        let remove = |field: String| json!({ "field": field });
        match self {
            Self::Pause(Pause { target, until }) => set(pause_field(target), until.map(|time| time.to_string())),
            Self::Resume(target) => vec![remove(pause_field(target))],
            Self::Concurrency(jobs, count) => set(jobs.field("concurrency"), count.map(|count| count.to_string())),
            Self::Rate(jobs, rate) => set(jobs.field("rate"), rate.map(String::from)),
            Self::Weight(jobs, weight) => set(jobs.field("weight"), Some(weight.to_string())),
            Self::Reset(jobs) => ["concurrency", "rate", "weight"].map(|what| remove(jobs.field(what))).into(),
        }
    }

    fn key(&self) -> Option<&Key> {
        match self {
            Self::Pause(Pause { target, .. }) | Self::Resume(target) => {
                if let Target::Key(key, _) = target {
                    Some(key)
                } else {
                    None
                }
            }
            Self::Concurrency(jobs, _) | Self::Rate(jobs, _) | Self::Weight(jobs, _) | Self::Reset(jobs) => {
                if let Limited::Key(_, key) = jobs {
                    Some(key)
                } else {
                    None
                }
            }
        }
    }
}

impl Limited {
    fn field(&self, what: &str) -> String {
        match self {
            Self::All(Subject::Class(class)) => format!("{what}:{class}"),
            Self::All(subject) => format!("limit:{what}:all:{}", keys::subject(subject)),
            Self::EachKey(subject) => format!("limit:{what}:each:{}", keys::subject(subject)),
            Self::Key(subject, key) => format!("limit:{what}:{}:{}", key.id, keys::subject(subject)),
        }
    }
}

fn pause_field(target: &Target) -> String {
    match (target, target.parts()) {
        (Target::Key(key, within), _) => {
            format!("pause:key:{}:{}", key.id, within.as_ref().map(keys::subject).unwrap_or_default())
        }
        (_, (kind, value)) => format!("pause:{kind}:{value}"),
    }
}

pub(crate) fn read(fields: BTreeMap<String, String>) -> Controls {
    let mut controls = Controls::default();
    fields.into_iter().for_each(|(field, value)| _ = add(&mut controls, &field, &value));
    controls
}

/// A field that this version does not know is passed over.
fn add(controls: &mut Controls, field: &str, value: &str) -> Option<()> {
    let (value, key) = value.split_once(BEFORE_KEY).map_or((value, None), |(value, key)| (value, Some(Key::from(key))));
    match field.split_once(':') {
        None if field == "version" => controls.version = value.into(),
        None if field == "cancelling" => {
            controls.is_cancelling = true;
            // `lua/lib/cancellations.lua` explains the ending.
            controls.has_unindexed_cancellations = !value.ends_with(".0");
        }
        Some((what @ ("concurrency" | "rate"), class)) => {
            add_override(controls, &format!("{what}:all:class:{class}"), value, key)?;
        }
        Some(("limit", rest)) => add_override(controls, rest, value, key)?,
        Some(("pause", target)) => {
            let target = match target.split_once(':')? {
                ("queue", name) => Target::Queue(name.into()),
                ("class", name) => Target::Class(name.into()),
                ("where", query) => Target::Query(query.parse().ok()?),
                ("key", rest) => Target::Key(key?, read_subject(rest.split_once(':')?.1)),
                _ => return None,
            };
            controls.pauses.push(Pause { target, until: value.parse().ok().and_then(Timestamp::from_number) });
        }
        _ => match keys::source_of(field) {
            Some(Source::Waitlist(list)) => _ = controls.waitlists.insert(list, value.parse().ok()),
            _ => _ = controls.old_waitlists.insert(keys::old_waitlist_of(field)?),
        },
    }
    Some(())
}

fn add_override(controls: &mut Controls, field: &str, value: &str, key: Option<Key>) -> Option<()> {
    let (what, rest) = field.split_once(':')?;
    let (part, subject) = match rest.split_once(':')? {
        ("all", subject) => (Part::All, subject),
        ("each", subject) => (Part::EachKey, subject),
        (id, subject) => (Part::Key(id.parse().ok()?), subject),
    };
    let change = controls.overrides.entry((read_subject(subject)?, part)).or_default();
    change.key = key;
    match what {
        "concurrency" => change.concurrency = Some(value.parse().ok()),
        "rate" => change.rate = Some(value.parse().ok()),
        "weight" => change.weight = value.parse().ok(),
        _ => {}
    }
    Some(())
}

fn read_subject(text: &str) -> Option<Subject> {
    text.split_once(':').and_then(|(kind, name)| Subject::of(kind, name))
}

impl<L: Link> Store<L> {
    pub async fn controls(&mut self) -> Result<Controls, Error> {
        self.command("HGETALL", words![keys::CONTROLS]).await.map(read)
    }

    /// Makes the changes in one step. Once it returns, no pool takes a job against them.
    pub async fn control(&mut self, changes: &[Change]) -> Result<(), Error> {
        let keys = BTreeSet::<KeyId>::from_iter(changes.iter().filter_map(Change::key).map(|key| key.id));
        let changes = Vec::from_iter(changes.iter().flat_map(Change::encode));
        self.eval(CONTROL.call().with("changes", changes).with("lanes", keys)).await
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), ..ProptestConfig::default() })]

        #[test]
        fn the_controls_of_any_key_read_back(text in "[k:#\t ]{0,5}", name in "[n:\t@]{1,5}", kind in "class|queue") {
            let (key, subject) = (Key::named(&text), Subject::of(&kind, &name).unwrap());
            let pause = Pause { target: Target::Key(key.clone(), Some(subject.clone())), until: None };
            let changes = [
                Change::Pause(pause.clone()),
                Change::Concurrency(Limited::All(subject.clone()), Some(9)),
                Change::Concurrency(Limited::EachKey(subject.clone()), Some(2)),
                Change::Concurrency(Limited::Key(subject.clone(), key.clone()), None),
                Change::Weight(Limited::Key(subject.clone(), key.clone()), "2.5".parse().unwrap()),
            ];
            let mut controls = Controls::default();
            for entry in changes.iter().flat_map(Change::encode) {
                add(&mut controls, entry["field"].as_str().unwrap(), entry["value"].as_str().unwrap());
            }
            let flow = controls.flow(&subject, None);
            prop_assert_eq!(&controls.pauses, &[pause]);
            prop_assert_eq!(controls.pauses[0].target.parts().1, key.to_string());
            prop_assert_eq!((flow.limits.concurrency, flow.limits_per_key.concurrency), (Some(9), Some(2)));
            prop_assert_eq!(flow.weights[&key.id].get(), 2.5);
            prop_assert!(controls.exceptions(&subject, flow.limits_per_key)[&key.id].is_none());
        }
    }
}
