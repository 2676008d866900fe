//! What supervisors have recorded of their daemons.

use posse_job::Timestamp;
use posse_protocol::condition::{Condition, TroubledPool};
use serde::Serialize;

use crate::{brief, counted};

#[derive(Serialize)]
pub struct Daemon {
    /// Its host and its supervisor's pid.
    pub name: String,
    pub last_reload: Option<Reload>,
    /// The pools that are down or keep crashing.
    pub troubled_pools: Vec<TroubledPool>,
}

#[derive(Serialize)]
pub struct Reload {
    pub age_s: f64,
    /// `None` if it succeeded.
    pub failure: Option<String>,
}

impl Daemon {
    pub(super) fn new((name, Condition { last_reload, troubled_pools }): (String, Condition)) -> Self {
        let now = Timestamp::now().as_secs_f64();
        let last_reload =
            last_reload.map(|reload| Reload { age_s: (now - reload.at).max(0.0), failure: reload.failure });
        Self { name, last_reload, troubled_pools }
    }

    /// A sentence for each thing that is wrong, with whether jobs are not getting done because of it.
    pub fn troubles(&self) -> Vec<(bool, String)> {
        let mut troubles = Vec::from_iter(self.troubled_pools.iter().map(|pool| (pool.is_down, self.describe(pool))));
        if let Some(Reload { age_s, failure: Some(failure) }) = &self.last_reload {
            let (name, age) = (&self.name, brief(age_s.floor()));
            troubles
                .push((false, format!("the last reload of the daemon {name:.200} failed {age} ago: {failure:.1000}")));
        }
        troubles
    }

    pub fn describe(&self, pool: &TroubledPool) -> String {
        let crashes = format!("has crashed {} in {} minutes", counted(pool.crashes, "time"), TroubledPool::MINUTES);
        let state = match (pool.is_down, pool.crashes) {
            (true, 0 | 1) => "is down".into(),
            (true, _) => format!("is down, and {crashes}"),
            (false, _) => crashes,
        };
        let cause = pool.last_crash.as_ref().map(|cause| format!("; last time: {cause:.1000}")).unwrap_or_default();
        format!("pool {:.200} of the daemon {:.200} {state}{cause}", pool.title, self.name)
    }
}

impl Reload {
    /// Such as "failed 5m ago".
    pub fn summary(&self) -> String {
        format!("{} {} ago", if self.failure.is_some() { "failed" } else { "succeeded" }, brief(self.age_s.floor()))
    }
}
