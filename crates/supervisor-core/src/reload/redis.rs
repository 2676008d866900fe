//! A reload's dealings with Redis. No old pool is stopped for a new one that could not work.

use posse_config::{Redis, Settings};
use posse_protocol::{Moment, StoreError};

use crate::cluster::Cluster;
use crate::context::Context;
use crate::effect::Note;

/// The new pool cannot reach Redis.
pub(super) struct Outage {
    pub failure: String,
    pub deadline: Moment,
}

/// The Redis that the pools of these settings will use, as far as that is known before their app has loaded.
pub(super) fn expected(cluster: &Cluster, settings: &Settings) -> Option<Redis> {
    if is_named_anew(cluster, settings) { Some(settings.redis.clone()) } else { cluster.redis.clone() }
}

/// Why no old pool may be stopped yet, given how `redis` has answered a trial.
pub(super) fn objection(
    cluster: &Cluster,
    settings: &Settings,
    redis: &Redis,
    answer: Result<(), StoreError>,
) -> Option<String> {
    // An app that has had a login or a certificate which the settings lacked may have one again. A refusal then says
    // nothing, unless it is of a password that the new settings give.
    let given = &cluster.settings.redis;
    let adds_login = |in_use: &Redis| in_use.password.is_some() != given.password.is_some() || in_use.tls != given.tls;
    let app_may_log_in = cluster.redis.as_ref().is_some_and(adds_login);
    let is_final = |refusal: &StoreError| !app_may_log_in || (redis.password.is_some() && refusal.is_bad_login());
    match answer {
        Err(StoreError::Unavailable(cause)) => Some(cause),
        Err(refusal) if is_named_anew(cluster, settings) && is_final(&refusal) => Some(refusal.to_string()),
        // A pool that has yet to connect again could not store its outcomes, so its jobs would all run again.
        _ => {
            let mut outages = cluster.children.iter().filter_map(|child| child.outage());
            outages.find(|(its, _)| *its == redis).map(|(_, cause)| cause.to_owned())
        }
    }
}

impl Outage {
    /// With `may_return`, the reload waits for as long as a boot may take. Otherwise it fails at once.
    pub fn begin(cx: &mut Context<'_>, settings: &Settings, redis: &Redis, cause: &str, may_return: bool) -> Self {
        let failure = format!("the new pool cannot reach {redis}: {cause}");
        if !may_return {
            return Self { failure, deadline: cx.now };
        }
        cx.note(Note::ReloadWaits(settings.boot_timeout, failure.clone()));
        Self { failure, deadline: cx.now + settings.boot_timeout }
    }
}

fn is_named_anew(cluster: &Cluster, settings: &Settings) -> bool {
    settings.redis_is_firm && settings.redis != cluster.settings.redis
}
