//! Which of an operator's tools cannot see held-back jobs, and what to use in their place.

use posse_config::{App, Settings};

const DIRECT: &str = "tools that read Redis directly, such as KEDA's Redis scaler, redis_exporter and sidekiq-unique-jobs' \
                      reaper, cannot see jobs that a pause, a limit or fair order holds back; use /demand or the metric \
                      posse_queue_backlog";
const RUBY: &str = "Sidekiq's API, Sidekiq Web and Judoscale see held-back jobs only in Posse's runners, and in \
                    processes that require the posse gem";
const GITLAB: &str = "GitLab's Puma and Rake cannot see held-back jobs, so its queue metrics API, its admin API that \
                      deletes jobs, sidekiq_remove_jobs, the SidekiqJobsQueuing alert and Geo's drain miss them; use \
                      `posse status`, `posse jobs delete` and Posse's alerts";

/// For a daemon that holds jobs back.
pub fn notes(settings: &Settings) -> [String; 2] {
    [DIRECT, if settings.app.as_ref().is_some_and(App::is_gitlab) { GITLAB } else { RUBY }].map(String::from)
}
