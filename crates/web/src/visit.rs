//! One request: its parameters, its connection to Redis, and how long it may take.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use clap::{Args, Command, FromArgMatches};
use posse_admin::{Admin, Filter, Watcher};
use posse_config::{Settings, Web};
use posse_store::Store;
use serde::Serialize;
use serde_json::json;

/// How long a search may read before it answers with what it has, and how long with `thorough`.
const BRIEF: Duration = Duration::from_millis(250);
const THOROUGH: Duration = Duration::from_secs(20);
/// After this long Redis is taken not to answer. A connection lasts a little longer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(25);
const MAX_IDLE_STORES: usize = 4;

type Source = Box<dyn Fn() -> Option<Arc<Settings>> + Send + Sync>;

pub(crate) struct Site {
    /// Those of the start. Its address and its prefix never change.
    pub first: Web,
    settings: Source,
    idle: Mutex<Vec<Store>>,
}

pub(crate) struct Visit {
    pub site: Arc<Site>,
    pub params: Params,
    pub settings: Arc<Settings>,
    pub store: Store,
    pub progress: Progress,
}

/// Collects warnings, and stops a search that has had its time.
#[derive(Default)]
pub(crate) struct Progress {
    allowed: Option<Duration>,
    began: Mutex<Option<Instant>>,
    warnings: Mutex<Vec<String>>,
    read: AtomicUsize,
    stored: AtomicUsize,
    is_up: AtomicBool,
}

#[derive(Clone, Default)]
pub(crate) struct Params(pub Vec<(String, String)>);

pub(crate) struct Fault {
    pub status: StatusCode,
    pub text: String,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Site {
    pub fn new(web: Web, settings: Source) -> Self {
        Self { first: web, settings, idle: Mutex::default() }
    }

    /// The dashboard's settings as of the last reload that succeeded.
    pub fn web(&self) -> Web {
        (self.settings)().map_or_else(|| self.first.clone(), |settings| settings.web.clone())
    }
}

impl Visit {
    /// A change is never cut short, so only a visit that `is_reading` can run out of time.
    pub fn begin(site: Arc<Site>, params: Params, is_reading: bool) -> Result<Self, Fault> {
        let settings = (site.settings)().ok_or_else(|| Fault::unavailable("the daemon is still loading the app"))?;
        let idle = lock(&site.idle).pop().filter(|store| *store.redis() == settings.redis);
        let allowed = is_reading.then_some(if params.get("thorough").is_empty() { BRIEF } else { THOROUGH });
        let store = idle.unwrap_or_else(|| Store::new(settings.redis.clone()));
        Ok(Self { site, params, settings, store, progress: Progress { allowed, ..Progress::default() } })
    }

    pub fn admin(&mut self) -> Admin<'_> {
        Admin { store: &mut self.store, settings: &self.settings, watcher: &self.progress }
    }

    /// Keeps its connection for the next.
    pub fn end(self) {
        let mut idle = lock(&self.site.idle);
        if idle.len() < MAX_IDLE_STORES {
            idle.push(self.store);
        }
    }

    pub fn filter(&self) -> Result<Filter, Fault> {
        self.params.without(&["limit", "thorough"]).parse()
    }
}

impl Progress {
    pub fn warnings(&self) -> Vec<String> {
        lock(&self.warnings).clone()
    }

    /// How many jobs had been read when time ran out, and of about how many.
    pub fn shortfall(&self) -> Option<(usize, usize)> {
        self.is_up.load(Relaxed).then(|| (self.read.load(Relaxed), self.stored.load(Relaxed)))
    }
}

impl Watcher for Progress {
    fn warn(&self, text: String) {
        lock(&self.warnings).push(text);
    }

    fn begin(&self, _: &'static str, jobs: usize) {
        lock(&self.began).get_or_insert_with(Instant::now);
        self.stored.fetch_add(jobs, Relaxed);
    }

    fn step(&self) {
        if self.read.fetch_add(1, Relaxed).is_multiple_of(256)
            && lock(&self.began).zip(self.allowed).is_some_and(|(began, allowed)| began.elapsed() > allowed)
        {
            self.is_up.store(true, Relaxed);
        }
    }

    fn is_interrupted(&self) -> bool {
        self.is_up.load(Relaxed)
    }
}

impl Params {
    /// A field that was left empty is left out.
    pub fn read(encoded: &[u8]) -> Self {
        Self(form_urlencoded::parse(encoded).into_owned().filter(|(_, value)| !value.is_empty()).collect())
    }

    pub fn get(&self, name: &str) -> &str {
        self.0.iter().find(|(other, _)| other == name).map_or("", |(_, value)| value)
    }

    pub fn without(&self, names: &[&str]) -> Self {
        Self(self.0.iter().filter(|(name, _)| !names.contains(&name.as_str())).cloned().collect())
    }

    pub fn pairs(&self) -> Vec<(&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect()
    }

    /// Reads them as the command line reads the flags of the same names. `place` is its bare argument.
    pub fn parse<T: Args + FromArgMatches>(&self) -> Result<T, Fault> {
        let command = T::augment_args(Command::new("posse").no_binary_name(true).disable_help_flag(true));
        let is_switch = |name: &str| {
            command.get_arguments().any(|arg| arg.get_long() == Some(name) && !arg.get_action().takes_values())
        };
        let (places, flags): (Vec<_>, Vec<_>) = self.pairs().into_iter().partition(|(name, _)| *name == "place");
        let flags = flags.into_iter().map(|(name, value)| (name.replace('_', "-"), value));
        let flag = |(name, value): (String, &str)| match is_switch(&name) {
            true if ["true", "1", "on"].contains(&value) => Some(format!("--{name}")),
            true if ["false", "0", "off"].contains(&value) => None,
            _ => Some(format!("--{name}={value}")),
        };
        let words = Vec::from_iter(
            flags.filter_map(flag).chain(["--".into()]).chain(places.into_iter().map(|(_, place)| place.into())),
        );
        command.clone().try_get_matches_from(words).and_then(|matches| T::from_arg_matches(&matches)).map_err(|error| {
            let text = error.to_string();
            let cause = Vec::from_iter(text.lines().take_while(|line| !line.is_empty()).map(str::trim)).join(" ");
            Fault::new(StatusCode::BAD_REQUEST, cause.trim_start_matches("error: "))
        })
    }
}

impl Fault {
    pub fn new(status: StatusCode, text: &str) -> Self {
        Self { status, text: format!("{text:.2000}") }
    }

    pub fn unavailable(text: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, text)
    }

    pub fn missing(text: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, text)
    }
}

impl From<posse_store::Error> for Fault {
    fn from(error: posse_store::Error) -> Self {
        Self::unavailable(&format!("Redis cannot be used: {error}"))
    }
}

impl From<posse_admin::Error> for Fault {
    fn from(error: posse_admin::Error) -> Self {
        match error {
            posse_admin::Error::Redis(error) => error.into(),
            posse_admin::Error::Invalid(text) => Self::new(StatusCode::BAD_REQUEST, &text),
            posse_admin::Error::Missing(text) => Self::missing(&text),
        }
    }
}

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        (self.status, json_response(&json!({ "error": self.text }))).into_response()
    }
}

pub(crate) fn json_response(value: &impl Serialize) -> Response {
    ([(CONTENT_TYPE, "application/json")], serde_json::to_string(value).unwrap_or_default()).into_response()
}

pub(crate) async fn in_time<T>(work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    tokio::time::timeout(PATIENCE, work).await.unwrap_or_else(|_| Err(Fault::unavailable("Redis does not answer")))
}
