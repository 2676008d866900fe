//! What an engine works with, once the operator's settings and the app's own have been put together.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use posse_config::Settings;
use posse_job::Job;
use posse_job::retry::Policy;
use posse_protocol::hosted::{Capsule, Gems, Interests};
use posse_protocol::runner::Kind;

#[derive(Clone, Debug)]
pub struct Config {
    pub settings: Arc<Settings>,
    pub capsules: Vec<Capsule>,
    pub shutdown_timeout: Duration,
    pub policy: Policy,
    /// The classes that choose how many crashes bury a job of theirs.
    pub crash_limits: BTreeMap<String, i64>,
    /// The kinds of runner that the pool needs. The first has been started already.
    pub kinds: Vec<Kind>,
    pub gems: Gems,
    pub interests: Interests,
    /// A pool stops fetching while the payloads that it holds add up to this many bytes.
    pub byte_budget: usize,
}

impl Config {
    pub const BYTE_BUDGET: usize = 256 << 20;

    pub fn kinds_for(settings: &Settings) -> Vec<Kind> {
        let has_native = settings.workers.values().any(|options| options.is_native());
        match settings.app {
            None => vec![Kind::Native],
            Some(_) if has_native => vec![Kind::Ruby, Kind::Native],
            Some(_) => vec![Kind::Ruby],
        }
    }

    /// The kind of runner that a class needs.
    pub(crate) fn kind_of(&self, class: &str) -> Kind {
        match self.kinds[..] {
            [only] => only,
            _ if self.settings.workers.get(class).is_some_and(|options| options.is_native()) => Kind::Native,
            _ => Kind::Ruby,
        }
    }

    pub(crate) fn time_limit(&self, job: &Job) -> Option<Duration> {
        let own = self.settings.workers.get(&*job.class()).and_then(|options| options.timeout);
        own.or(self.settings.job_timeout).filter(|limit| !limit.is_zero())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    #[test]
    fn a_pool_has_a_native_runner_if_it_has_no_app_or_any_native_class() {
        let mut bench = Bench::new();
        assert_eq!(Config::kinds_for(bench.settings()), [Kind::Native]);
        bench.settings().app =
            Some(posse_config::App { require: "app.rb".into(), is_implied: false, ruby: "ruby".into(), gemfile: None });
        bench.settings().workers.entry("Ruby".into()).or_default();
        assert_eq!(Config::kinds_for(bench.settings()), [Kind::Ruby]);
        bench.settings().workers.entry("Command".into()).or_default().command = Some(Vec::new());
        bench.config.kinds = Config::kinds_for(bench.settings());
        assert_eq!(["Ruby", "Command"].map(|class| bench.config.kind_of(class)), [Kind::Ruby, Kind::Native]);
    }

    #[test]
    fn a_classs_time_limit_goes_before_the_pools_and_zero_lifts_it() {
        let mut bench = Bench::new();
        bench.settings().job_timeout = Some(Duration::from_secs(9));
        for (own, limit) in [(None, Some(9)), (Some(3), Some(3)), (Some(0), None)] {
            bench.settings().workers.entry("A".into()).or_default().timeout = own.map(Duration::from_secs);
            assert_eq!(
                bench.config.time_limit(&Job::parse(br#"{"class":"A"}"#).unwrap()),
                limit.map(Duration::from_secs)
            );
        }
    }
}
