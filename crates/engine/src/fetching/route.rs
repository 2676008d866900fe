//! Whether a job that has been fetched may start, and if not, which lane it goes to.

use posse_job::key::{KeyId, KeyPath};
use posse_job::suspect::Isolation;
use posse_protocol::runner::Throttle;
use posse_protocol::{Lane, Waitlist};

use super::rules::{Rule, class_path, queue_path};
use crate::config::Config;
use crate::jobs::Held;

#[derive(Debug, PartialEq)]
pub(crate) enum Route {
    Start,
    Lane(Lane),
    /// More must be [`Known`] of it.
    Unknown,
}

/// What a job's payload does not say at a glance.
#[derive(Default)]
pub(crate) struct Known {
    /// Whether it left its queue only to be sorted, and so may not start.
    pub is_for_sorting: bool,
    /// The key in its compressed arguments.
    pub key: Option<KeyId>,
    /// What Ruby has said of it.
    pub throttle: Option<Option<Throttle>>,
}

/// Where the settings say that this job has its key.
pub(crate) fn key_path<'a>(config: &'a Config, held: &Held) -> Option<&'a KeyPath> {
    let of_queue = || queue_path(&config.settings, held.hold.source.queue()?);
    class_path(&config.settings, &held.job.class()).or_else(of_queue)
}

pub(super) fn route(config: &Config, held: &Held, rule: Rule, may_be_throttled: bool, known: &Known) -> Route {
    let (class, path) = (held.job.class(), key_path(config, held));
    let list = |class: &str| Waitlist::new(class, held.queue(), held.isolation());
    let follows_own_lanes = rule.has_own_lanes && path.is_some();
    let needs_own_list =
        rule.holds_back() || rule.has_own_keys || follows_own_lanes || held.isolation() > Isolation::None;
    let has_own_path = rule.has_own_keys && class_path(&config.settings, &class).is_some();
    let must_inflate = known.key.is_none() && path.is_some_and(|path| path.needs_inflating(&held.job));
    let read_key = || known.key.or_else(|| path.filter(|_| !must_inflate).map(|path| path.id_in(&held.job)));

    let from = held.hold.source.lane();
    let is_isolated_enough = from.map_or(Isolation::None, |lane| lane.list.isolation) >= held.isolation();
    let is_sorted = |lane: &&Lane| lane.key != KeyId::UNSORTED && !(lane.list.is_shared() && has_own_path);
    if let Some(lane) = from.filter(is_sorted) {
        // `fair_by` may have changed since the job was sorted. It is not inflated again to find out.
        let key = read_key().filter(|key| *key != KeyId::NONE || !may_be_throttled).unwrap_or(lane.key);
        return match is_isolated_enough && !(lane.list.is_shared() && needs_own_list) {
            true if key == lane.key => Route::Start,
            true => Route::Lane(Lane { list: lane.list.clone(), key }),
            false => Route::Lane(Lane { list: list(&class), key }),
        };
    }

    if must_inflate || (may_be_throttled && known.throttle.is_none()) {
        return Route::Unknown;
    }
    let throttle = known.throttle.as_ref().and_then(Option::as_ref);
    if path.is_none() && throttle.is_none() && !rule.has_own_keys {
        let is_from_own_list = from.is_some_and(|lane| !lane.list.is_shared());
        return if !is_isolated_enough || (rule.holds_back() && !is_from_own_list) {
            Route::Lane(list(&class).unsorted())
        } else if known.is_for_sorting {
            Route::Lane(Lane { list: list(Waitlist::ANY_CLASS), key: KeyId::NONE })
        } else {
            Route::Start
        };
    }

    // Jobs without a key are told apart by the gem's, unless they have a limit to share.
    let shares_limit = || config.settings.queues.get(&held.queue()).is_some_and(|flow| !flow.limits_per_key.is_none());
    let key = match (read_key().unwrap_or(KeyId::NONE), throttle) {
        (KeyId::NONE, Some(throttle)) if !has_own_path && !shares_limit() => KeyId::of(&throttle.key),
        (key, _) => key,
    };
    let list = match throttle {
        _ if needs_own_list => list(&class),
        Some(throttle) => list(&[Waitlist::THROTTLED, &throttle.strategy].concat()),
        None => list(Waitlist::ANY_CLASS),
    };
    Route::Lane(Lane { list, key })
}

#[cfg(test)]
mod tests {
    use posse_config::Flow;

    use super::*;
    use crate::jobs::Jobs;
    use crate::testing::Bench;

    fn fair_by(path: &str) -> Flow {
        Flow { fair_by: path.parse().ok(), ..Flow::default() }
    }

    fn routed(bench: &mut Bench, members: &str, rule: Rule, known: &Known) -> String {
        let mut jobs = Jobs::default();
        let id = bench.hold(&mut jobs, 1, &format!(r#""class":"A","meta.user":"ann","args":["acme"]{members}"#));
        let name = |key| ["ann", "acme", "suffix", ""].into_iter().find(|text| KeyId::of(text) == key).unwrap();
        match route(&bench.config, jobs.get(id).unwrap(), rule, false, known) {
            Route::Lane(Lane { list, key: KeyId::UNSORTED }) => list.class.to_string(),
            Route::Lane(Lane { list, key }) => format!("{}/{}", list.class, name(key)),
            other => format!("{other:?}"),
        }
    }

    #[test]
    fn the_classs_key_goes_before_the_queues_and_the_queues_before_the_gems() {
        let (mut bench, free, limited) = (Bench::new(), Rule::default(), Rule { is_limited: true, ..Rule::default() });
        let (plain, sorted) = (Known::default(), Known { is_for_sorting: true, ..Known::default() });
        let throttle = Throttle { strategy: "api".into(), key: "suffix".into() };
        let throttled = Known { throttle: Some(Some(throttle)), ..Known::default() };
        assert_eq!(routed(&mut bench, "", free, &plain), "Start");
        assert_eq!(routed(&mut bench, "", free, &sorted), "*/");
        assert_eq!(routed(&mut bench, "", limited, &sorted), "A");

        bench.settings().queues.insert("default".into(), fair_by("meta.user"));
        assert_eq!(routed(&mut bench, "", free, &plain), "*/ann");
        assert_eq!(routed(&mut bench, "", limited, &plain), "A/ann");
        assert_eq!(routed(&mut bench, r#","posse_crash":{"crashes":2}"#, free, &plain), "A/ann");
        assert_eq!(routed(&mut bench, "", free, &throttled), "throttled:api/ann");

        bench.settings().queues.insert("default".into(), fair_by("meta.project"));
        assert_eq!(routed(&mut bench, "", free, &throttled), "throttled:api/suffix");

        bench.settings().workers.entry("A".into()).or_default().flow = fair_by("args.0");
        let keyed = Rule { has_own_keys: true, ..free };
        assert_eq!(routed(&mut bench, "", keyed, &throttled), "A/acme");
        assert_eq!(routed(&mut bench, r#","compressed":true"#, keyed, &plain), "Unknown");
    }
}
