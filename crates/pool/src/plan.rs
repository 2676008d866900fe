//! The parts of a plan that depend on this host.

use std::ffi::OsString;
use std::sync::Arc;

use posse_config::Settings;
use posse_job::Jid;
use posse_protocol::Identity;
use posse_protocol::plan::Plan;
use posse_store::Store;

/// The pools that the settings call for, in the working directory.
pub fn plans(settings: &Settings) -> Vec<Plan> {
    let directory = std::env::current_dir().unwrap_or_default();
    Plan::all(&Arc::new(settings.clone()), &directory, &format!("posse-mold-{}", Jid::random()))
}

/// This host's name, as Sidekiq gives it.
pub fn hostname() -> String {
    std::env::var("DYNO").unwrap_or_else(|_| rustix::system::uname().nodename().to_string_lossy().into_owned())
}

pub(crate) fn new_identity() -> Identity {
    Identity::from(format!("{}:{}:{:.12}", hostname(), std::process::id(), Jid::random().to_string()).as_str())
}

/// The app can be given only one password, so Redis is asked which its URL means.
pub(crate) async fn settle_password(plan: &mut Plan) {
    if plan.settings.redis_is_firm
        && plan.settings.redis.other_password.is_some()
        && let Ok(settled) = Store::new(plan.settings.redis.clone()).settle_password().await
    {
        Arc::make_mut(&mut plan.settings).redis = settled;
    }
}

/// What a runner finds in its environment.
pub(crate) fn variables(plan: &Plan) -> Vec<(String, OsString)> {
    let mut variables = vec![("SIDEKIQ_WORKER_ID", plan.number.to_string()), ("ENABLE_SIDEKIQ_CLUSTER", "1".into())];
    // GitLab's own killer reads the same variables, and would cut short the jobs that we let finish.
    if plan.settings.memory_limit.is_some() {
        variables.push(("GITLAB_MEMORY_WATCHDOG_ENABLED", "false".into()));
    }
    if plan.settings.shard != Settings::MAIN_SHARD {
        variables.push(("SIDEKIQ_SHARD_NAME", plan.settings.shard.clone()));
    }
    // Initializers often fall back to localhost without it. One that is set may serve the app's cache, and stays.
    if let Some(url) =
        plan.settings.redis.url().filter(|_| plan.settings.redis_is_firm && std::env::var_os("REDIS_URL").is_none())
    {
        variables.push(("REDIS_URL", url.expose().to_owned()));
    }
    let missing = plan.settings.variables.iter().filter(|(name, _)| std::env::var_os(name).is_none());
    let missing = missing.map(|(name, value)| (name.as_str(), value.expose().to_owned()));
    missing.chain(variables).map(|(name, value)| (name.to_owned(), value.into())).collect()
}
