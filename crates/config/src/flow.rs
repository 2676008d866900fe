//! The limits and the fair order of one class, or of one queue in `posse['queues']`.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use posse_catalog::closest;
use posse_job::key::{Key, KeyId, KeyPath};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::value::Setting;
use crate::{Limits, Rate};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Flow {
    /// For all its jobs together.
    pub limits: Limits,
    pub fair_by: Option<KeyPath>,
    pub limits_per_key: Limits,
    pub weights: BTreeMap<KeyId, Weight>,
}

/// A key's share of thread time, beside that of a key with no weight.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Weight(f64);

impl Flow {
    pub(crate) const OPTIONS: [&str; 6] =
        ["concurrency_limit", "rate_limit", "fair_by", "concurrency_limit_per_key", "rate_limit_per_key", "weights"];

    /// Whether it holds no job back.
    pub fn is_free(&self) -> bool {
        self.limits.is_none() && self.fair_by.is_none()
    }

    /// Sets one of [`Self::OPTIONS`].
    pub(crate) fn set(&mut self, option: &str, value: &Value) -> Result<(), String> {
        let count = || u32::read(value).map(|count| Some(count).filter(|count| *count > 0));
        match option {
            "concurrency_limit" => self.limits.concurrency = count()?,
            "rate_limit" => self.limits.rate = Some(Rate::read(value)?),
            "fair_by" => self.fair_by = Some(value.as_str().unwrap_or_default().parse()?),
            "concurrency_limit_per_key" => self.limits_per_key.concurrency = count()?,
            "rate_limit_per_key" => self.limits_per_key.rate = Some(Rate::read(value)?),
            _ => self.weights = read_weights(value)?,
        }
        Ok(())
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if self.fair_by.is_none() && !(self.limits_per_key.is_none() && self.weights.is_empty()) {
            return Err("weights, and limits for each key, need 'fair_by' to say where a job's key is".into());
        }
        Ok(())
    }

    /// The options that are set. A key's text is left out, as it may be secret.
    pub(crate) fn shown(&self) -> Vec<String> {
        let Self { limits, fair_by, limits_per_key, weights } = self;
        let shown = [
            (!limits.is_none()).then(|| limits.to_string()),
            fair_by.as_ref().map(|path| format!("fair by {path}")),
            (!limits_per_key.is_none()).then(|| format!("{limits_per_key} for each key")),
            (!weights.is_empty()).then(|| format!("weights for {}", weights.len())),
        ];
        shown.into_iter().flatten().collect()
    }
}

fn read_weights(value: &Value) -> Result<BTreeMap<KeyId, Weight>, String> {
    let pairs = value.as_object().ok_or("expected a hash of keys and their weights, as in { 'acme' => 3 }")?;
    let read = |(key, weight): (&String, &Value)| {
        let text = weight.as_str().map_or_else(|| weight.to_string(), String::from);
        Ok((Key::from(key.as_str()).id, text.parse::<Weight>()?))
    };
    pairs.iter().map(read).collect()
}

pub(crate) fn no_such_option(option: &str, options: &[&str]) -> String {
    match closest(option, options.iter().copied()) {
        Some(meant) => format!("there is no such option; did you mean '{meant}'?"),
        None => format!("there is no such option; the options are {}", options.join(", ")),
    }
}

impl Setting for Flow {
    fn read(value: &Value) -> Result<Self, String> {
        let mut flow = Self::default();
        let given = value.as_object().ok_or("expected a hash of options")?;
        for (option, value) in given.iter().filter(|(_, value)| !value.is_null()) {
            let is_known = Self::OPTIONS.contains(&option.as_str());
            let result = if is_known { flow.set(option, value) } else { Err(no_such_option(option, &Self::OPTIONS)) };
            result.map_err(|cause| format!("'{option}': {cause}"))?;
        }
        flow.check().map(|()| flow)
    }

    fn show(&self) -> String {
        self.shown().join(", ")
    }
}

impl Weight {
    pub fn get(self) -> f64 {
        self.0
    }
}

impl Default for Weight {
    fn default() -> Self {
        Self(1.0)
    }
}

impl FromStr for Weight {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let weight = text.parse().ok().filter(|weight| (0.01..=1000.0).contains(weight));
        weight.map(Self).ok_or("expected a weight from 0.01 to 1000")
    }
}

impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_the_options_and_names_what_is_wrong() {
        let given = json!({ "fair_by": "args.0", "concurrency_limit_per_key": 2, "weights": { "acme": 2.5 } });
        let flow = Flow::read(&given).unwrap();
        assert_eq!(flow.show(), "fair by args.0, 2 at once for each key, weights for 1");
        assert_eq!(flow.weights[&KeyId::of("acme")].get(), 2.5);
        for (given, words) in [
            (json!({ "fairby": "args.0" }), "did you mean 'fair_by'"),
            (json!({ "fair_by": 0 }), "such as args.0"),
            (json!({ "rate_limit_per_key": "1/s" }), "need 'fair_by'"),
            (json!({ "fair_by": "args.0", "weights": { "a": 0 } }), "from 0.01 to 1000"),
            (json!({ "fair_by": "args.0", "weights": { "a": "NaN" } }), "from 0.01 to 1000"),
            (json!({ "concurrency_limit": -1 }), "'concurrency_limit': "),
        ] {
            let error = Flow::read(&given).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }
}
