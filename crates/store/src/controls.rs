//! What operators have paused or limited. It is one hash, which every pool on the Redis obeys.

use std::collections::BTreeMap;

use posse_config::Rate;
use posse_job::Timestamp;
use posse_protocol::{Controls, Pause, Target};
use serde_json::{Value, json};

use crate::script::{Script, script, words};
use crate::{Error, keys, link::Link, reply::Reply, store::Store};

static CONTROL: Script = script!("control", "waitlists");

/// A value that is there, and means no end or no limit.
const NONE: &str = "none";

#[derive(Debug)]
pub enum Change {
    Pause(Pause),
    Resume(Target),
    Concurrency(String, Option<u32>),
    Rate(String, Option<Rate>),
    /// Goes back to the limits in the settings.
    Reset(String),
}

impl Change {
    fn encode(&self) -> Vec<Value> {
        fn set(field: String, value: Option<impl ToString>) -> Vec<Value> {
            vec![json!({ "field": field, "value": value.map_or_else(|| NONE.to_owned(), |value| value.to_string()) })]
        }
        let remove = |field: String| json!({ "field": field });
        match self {
            Self::Pause(Pause { target, until }) => set(pause_field(target), *until),
            Self::Resume(target) => vec![remove(pause_field(target))],
            Self::Concurrency(class, count) => set(format!("concurrency:{class}"), *count),
            Self::Rate(class, rate) => set(format!("rate:{class}"), *rate),
            Self::Reset(class) => vec![remove(format!("concurrency:{class}")), remove(format!("rate:{class}"))],
        }
    }
}

fn pause_field(target: &Target) -> String {
    let (kind, value) = target.parts();
    format!("pause:{kind}:{value}")
}

pub(crate) fn read(hash: Reply) -> Controls {
    let fields: BTreeMap<_, _> = hash.pairs().map(|(field, value)| (field.text(), value.text())).collect();
    let mut controls = Controls::default();
    fields.into_iter().for_each(|(field, value)| _ = add(&mut controls, &field, value));
    // A waitlist may be registered in both formats.
    controls.waitlists.sort();
    controls.waitlists.dedup();
    controls
}

/// A field that this version does not know is passed over.
fn add(controls: &mut Controls, field: &str, value: String) -> Option<()> {
    match field.split_once(':') {
        None if field == "version" => controls.version = value,
        Some(("concurrency", class)) => _ = controls.concurrency.insert(class.into(), value.parse().ok()),
        Some(("rate", class)) => _ = controls.rates.insert(class.into(), value.parse().ok()),
        Some(("pause", target)) => {
            let target = match target.split_once(':')? {
                ("queue", name) => Target::Queue(name.into()),
                ("class", name) => Target::Class(name.into()),
                ("where", query) => Target::Query(query.parse().ok()?),
                _ => return None,
            };
            controls.pauses.push(Pause { target, until: value.parse().ok().and_then(Timestamp::from_number) });
        }
        _ => controls.waitlists.push(keys::source_of(field)?.waitlist()?.clone()),
    }
    Some(())
}

impl<L: Link> Store<L> {
    pub async fn controls(&mut self) -> Result<Controls, Error> {
        self.command("HGETALL", words![keys::CONTROLS]).await.map(read)
    }

    /// Makes the changes in one step. Once it returns, no pool takes a job against them.
    pub async fn control(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.eval(CONTROL.call().with("changes", Vec::from_iter(changes.iter().flat_map(Change::encode))))
            .await
            .map(drop)
    }
}
