//! Precedence: flag, then environment, then file, then default.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use posse_catalog::{Rule, closest};
use serde::Serialize;
use serde_json::Value;

use crate::Error;
use crate::gitlab_rb::Assignments;
use crate::value::Setting;

/// Keys of gitlab.rb that are about runit, Consul or a client library, and have no counterpart here.
const WITHOUT_EFFECT: [&str; 11] = [
    "sidekiq['enable']",
    "sidekiq['ha']",
    "sidekiq['cluster']",
    "sidekiq['log_user']",
    "sidekiq['log_group']",
    "sidekiq['exporter_log_enabled']",
    "sidekiq['consul_service_name']",
    "sidekiq['consul_service_meta']",
    "gitlab_rails['redis_enable_client']",
    "gitlab_rails['redis_sentinel_master_ip']",
    "gitlab_rails['redis_sentinel_master_port']",
];

/// Where a value came from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Flag,
    Variable(String),
    /// `file:line`
    File(String),
    Default,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag => f.write_str("command line"),
            Self::Variable(name) => write!(f, "${name}"),
            Self::File(place) => f.write_str(place),
            Self::Default => f.write_str("default"),
        }
    }
}

/// One effective setting, safe to print.
#[derive(Clone, Debug, Serialize)]
pub struct Origin {
    pub name: String,
    pub value: String,
    pub source: String,
}

/// The sources of settings, and a record of what was taken from them.
pub(crate) struct Layers<'a> {
    variables: &'a HashMap<String, String>,
    pub file: Assignments,
    /// The keys of the file that were looked for, and so are known.
    asked: BTreeSet<String>,
    pub origins: Vec<Origin>,
    pub warnings: Vec<String>,
    /// Whether the app is a GitLab that has no routing rules, and so uses only `default` and `mailers`.
    pub has_default_rules: bool,
    /// The routing rules in gitlab.yml.
    pub applied_rules: Vec<Rule>,
}

impl<'a> Layers<'a> {
    pub fn new(variables: &'a HashMap<String, String>, file: Assignments) -> Self {
        Self {
            variables,
            file,
            asked: BTreeSet::new(),
            origins: Vec::new(),
            warnings: Vec::new(),
            has_default_rules: false,
            applied_rules: Vec::new(),
        }
    }

    /// The highest-ranking value. Each of `places`, in order, is a `VARIABLE` or a `section['key']`.
    pub fn find<T: Setting>(&mut self, flag: Option<T>, places: &[&str]) -> Result<Option<(T, Source)>, Error> {
        let mut found = flag.map(|value| (value, Source::Flag));
        for place in places {
            if let (None, Some((value, source))) = (&found, self.look(place)?) {
                let named =
                    if matches!(source, Source::File(_)) { format!("{source}: {place}") } else { source.to_string() };
                found = Some((T::read(&value).map_err(|cause| Error::at(named, cause))?, source));
            }
        }
        Ok(found)
    }

    /// Like [`find`](Self::find), and records the result as the setting `name`.
    pub fn pick<T: Setting>(&mut self, name: &str, flag: Option<T>, places: &[&str]) -> Result<Option<T>, Error> {
        let found = self.find(flag, places)?;
        match &found {
            Some((value, source)) => self.record(name, value.show(), source),
            None => self.record(name, "none".into(), &Source::Default),
        }
        Ok(found.map(|(value, _)| value))
    }

    pub fn pick_or<T: Setting>(
        &mut self,
        name: &str,
        flag: Option<T>,
        places: &[&str],
        default: T,
    ) -> Result<T, Error> {
        let (value, source) = self.find(flag, places)?.unwrap_or((default, Source::Default));
        self.record(name, value.show(), &source);
        Ok(value)
    }

    pub fn record(&mut self, name: &str, value: String, source: &Source) {
        self.origins.retain(|origin| origin.name != name);
        self.origins.push(Origin { name: name.to_owned(), value, source: source.to_string() });
    }

    /// Refuses the recorded setting `name` unless `is_sound`.
    pub fn require(&self, name: &str, is_sound: bool, cause: &str) -> Result<(), Error> {
        match self.origins.iter().find(|origin| origin.name == name) {
            Some(origin) if !is_sound => Err(Error::at(&origin.source, format!("{name} {cause}"))),
            _ => Ok(()),
        }
    }

    /// An environment variable; an empty one counts as unset.
    pub fn variable(&self, name: &str) -> Option<&'a str> {
        self.variables.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn look(&mut self, place: &str) -> Result<Option<(Value, Source)>, Error> {
        if place.contains('[') {
            self.asked.insert(place.to_owned());
            return Ok(self.file.get(place)?.map(|(value, place)| (value, Source::File(place))));
        }
        if let Some(value) = self.variable(place) {
            return Ok(Some((value.into(), Source::Variable(place.to_owned()))));
        }
        let variables = self.look("gitlab_rails['env']")?;
        Ok(variables.and_then(|(variables, source)| {
            Some((variables.get(place).filter(|value| !value.is_null())?.clone(), source))
        }))
    }

    /// Accounts for the keys that nobody asked for. One of ours that we do not know is an error.
    pub fn account_for_the_rest(&mut self) -> Result<(), Error> {
        self.warnings.append(&mut self.file.warnings);
        let key = |name: &str| name.split('\'').nth(1).unwrap_or_default().to_owned();
        let known: Vec<(&str, String)> =
            self.asked.iter().map(String::as_str).chain(WITHOUT_EFFECT).map(|name| (name, key(name))).collect();
        for (name, place) in self.file.names().filter(|(name, _)| !self.asked.contains(*name)) {
            if WITHOUT_EFFECT.contains(&name) {
                self.origins.push(Origin { name: name.into(), value: "(has no effect)".into(), source: place.into() });
                continue;
            }
            if let Some(key) = name.strip_prefix("sidekiq_cluster") {
                self.warnings
                    .push(format!("{place}: {name} went with GitLab 14, and has no effect; write sidekiq{key}"));
                continue;
            }
            let is_own_section = name.starts_with("sidekiq[") || name.starts_with("posse[");
            let near = closest(&key(name), known.iter().map(|(_, key)| key.as_str()));
            let candidates = known.iter().filter(|(_, key)| Some(key.as_str()) == near);
            let meant = candidates.max_by_key(|(known, _)| known.get(..3) == name.get(..3)).map(|(known, _)| known);
            let advice = meant.map(|meant| format!("; did you mean {meant}?")).unwrap_or_default();
            if name.starts_with("posse[") {
                return Err(Error::at(place, format!("{name} is not a setting{advice}")));
            }
            // GitLab has many Redis keys for its other instances, which are near ours but no slip.
            let is_slip =
                name.starts_with("gitlab_rails[") && meant.is_some_and(|meant| strsim::osa_distance(meant, name) == 1);
            if is_own_section || is_slip {
                self.warnings
                    .push(format!("{place}: {name} is not a setting that Posse knows, and has no effect{advice}"));
            }
        }
        Ok(())
    }
}
