//! Precedence: flag, then environment, then file, then default.

use std::{collections::HashMap, fmt};

use serde::Serialize;
use serde_json::Value;

use crate::{Error, value::Setting};

/// Where a value came from.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Flag,
    Variable(String),
    Default,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag => f.write_str("command line"),
            Self::Variable(name) => write!(f, "${name}"),
            Self::Default => f.write_str("default"),
        }
    }
}

/// One effective setting, safe to print.
#[derive(Clone, Debug, Serialize)]
pub struct Origin {
    pub name: &'static str,
    pub value: String,
    pub source: String,
}

/// The sources of settings, and a record of what was taken from them.
pub(crate) struct Layers<'a> {
    pub variables: &'a HashMap<String, String>,
    pub origins: Vec<Origin>,
    pub warnings: Vec<String>,
}

impl Layers<'_> {
    /// The highest-ranking value. Each of `places`, in order, is a `VARIABLE` or a `section['key']`.
    pub fn find<T: Setting>(&mut self, flag: Option<T>, places: &[&str]) -> Result<Option<(T, Source)>, Error> {
        let mut found = flag.map(|value| (value, Source::Flag));
        for place in places {
            if let (None, Some((value, source))) = (&found, self.look(place)?) {
                found = Some((T::read(&value).map_err(|cause| Error::at(&source, cause))?, source));
            }
        }
        Ok(found)
    }

    /// Like [`find`](Self::find), and records the result as the setting `name`.
    pub fn pick<T: Setting>(
        &mut self,
        name: &'static str,
        flag: Option<T>,
        places: &[&str],
    ) -> Result<Option<T>, Error> {
        let found = self.find(flag, places)?;
        match &found {
            Some((value, source)) => self.record(name, value.show(), source),
            None => self.record(name, "none".into(), &Source::Default),
        }
        Ok(found.map(|(value, _)| value))
    }

    pub fn pick_or<T: Setting>(
        &mut self,
        name: &'static str,
        flag: Option<T>,
        places: &[&str],
        default: T,
    ) -> Result<T, Error> {
        let (value, source) = self.find(flag, places)?.unwrap_or((default, Source::Default));
        self.record(name, value.show(), &source);
        Ok(value)
    }

    pub fn record(&mut self, name: &'static str, value: String, source: &Source) {
        self.origins.retain(|origin| origin.name != name);
        self.origins.push(Origin { name, value, source: source.to_string() });
    }

    /// Refuses the recorded setting `name` unless `is_sound`.
    pub fn require(&self, name: &str, is_sound: bool, cause: &str) -> Result<(), Error> {
        match self.origins.iter().find(|origin| origin.name == name) {
            Some(origin) if !is_sound => Err(Error::at(&origin.source, format!("{name} {cause}"))),
            _ => Ok(()),
        }
    }

    /// An environment variable; an empty one counts as unset.
    pub fn variable(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn look(&mut self, place: &str) -> Result<Option<(Value, Source)>, Error> {
        Ok(self.variable(place).map(|value| (value.into(), Source::Variable(place.to_owned()))))
    }
}
