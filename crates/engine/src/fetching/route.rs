//! Whether a job that has been fetched may start, and if not, which waitlist or lane it goes to.

use std::collections::HashMap;
use std::sync::Arc;

use posse_job::key::{KeyId, KeyPath};
use posse_job::suspect::Isolation;
use posse_protocol::exchange::Keyed;
use posse_protocol::runner::{Kind, Throttle};
use posse_protocol::{Lane, Waitlist};

use super::rules::{MAX_REMEMBERED, MAX_REMEMBERED_BYTES, Rule, class_path, queue_path};
use crate::config::Config;
use crate::jobs::Held;

/// With more keyed classes than this, looking for their names would cost Redis more than it saves.
const MAX_MENTIONS: usize = 32;

#[derive(Debug, PartialEq)]
pub(crate) enum Route {
    Start,
    Waitlist(Waitlist),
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

/// Which classes have keys, as far as the pool has learnt.
pub(super) struct KeyedClasses {
    /// Whether each class has sidekiq-throttled's rules. `None` without that gem.
    throttled: Option<HashMap<String, bool>>,
    names: Vec<String>,
    pub mentions: Option<Keyed>,
}

impl KeyedClasses {
    pub fn new(config: &Config) -> Self {
        let fair = config.settings.workers.iter().filter(|(_, options)| options.flow.fair_by.is_some());
        let throttled = config.gems.throttled.as_ref().map(|_| HashMap::new());
        let mut classes = Self { throttled, names: Vec::new(), mentions: None };
        fair.map(|(class, _)| class).chain(config.gems.throttled.iter().flatten()).for_each(|class| classes.add(class));
        classes
    }

    fn add(&mut self, class: &str) {
        if self.names.len() <= MAX_MENTIONS && !self.names.iter().any(|name| name == class) {
            self.names.push(class.into());
            let are_few = self.names.len() <= MAX_MENTIONS;
            self.mentions = Some(if are_few { Keyed::Classes(Arc::from(&*self.names)) } else { Keyed::All });
        }
    }

    /// Says whether that is news.
    pub fn learn(&mut self, class: &str, is_throttled: bool) -> bool {
        let has_room = |known: &&mut HashMap<_, _>| known.len() < MAX_REMEMBERED && class.len() < MAX_REMEMBERED_BYTES;
        let Some(known) = self.throttled.as_mut().filter(has_room) else { return false };
        let is_news = known.get(class) != Some(&is_throttled);
        if is_news {
            known.insert(class.into(), is_throttled);
        }
        if is_throttled {
            self.add(class);
        }
        is_news
    }

    pub fn may_be_throttled(&self, held: &Held) -> bool {
        let is_free = |known: &HashMap<_, _>| known.get(&*held.job.class()) == Some(&false);
        self.throttled.as_ref().is_some_and(|known| held.kind == Kind::Ruby && !is_free(known))
    }

    pub fn is_throttled(&self, list: &Waitlist) -> bool {
        let is_known = |known: &HashMap<_, _>| known.get(&*list.class) == Some(&true);
        self.throttled.as_ref().is_some_and(|known| list.class.starts_with(Waitlist::THROTTLED) || is_known(known))
    }
}

/// Where the settings say that this job has its key.
pub(crate) fn key_path<'a>(config: &'a Config, held: &Held) -> Option<&'a KeyPath> {
    let of_queue = || queue_path(&config.settings, held.hold.source.queue()?);
    class_path(&config.settings, &held.job.class()).or_else(of_queue)
}

pub(super) fn route(config: &Config, held: &Held, rule: Rule, may_be_throttled: bool, known: &Known) -> Route {
    let (class, source) = (held.job.class(), &held.hold.source);
    let list = |class: &str| Waitlist::new(class, held.queue(), held.isolation());
    let is_isolated_enough = source.waitlist().map_or(Isolation::None, |list| list.isolation) >= held.isolation();
    let needs_own_list = rule.holds_back() || rule.has_own_keys || held.isolation() > Isolation::None;
    let has_own_path = rule.has_own_keys && class_path(&config.settings, &class).is_some();

    let path = key_path(config, held);
    if let Some(lane) = source.lane().filter(|lane| !(lane.list.is_shared() && has_own_path)) {
        // `fair_by` may have changed since it was sorted. It is not inflated again to find out.
        let key = path.filter(|path| !path.needs_inflating(&held.job)).map(|path| path.id_in(&held.job));
        let key = key.filter(|key| *key != KeyId::NONE || !may_be_throttled).unwrap_or(lane.key);
        return match is_isolated_enough && !(lane.list.is_shared() && needs_own_list) {
            true if key == lane.key => Route::Start,
            true => Route::Lane(Lane { list: lane.list.clone(), key }),
            false => Route::Lane(Lane { list: list(&class), key }),
        };
    }

    let must_inflate = known.key.is_none() && path.is_some_and(|path| path.needs_inflating(&held.job));
    if must_inflate || (may_be_throttled && known.throttle.is_none()) {
        return Route::Unknown;
    }
    let throttle = known.throttle.as_ref().and_then(Option::as_ref);
    if path.is_none() && throttle.is_none() && !rule.has_own_keys {
        let is_held_back = !is_isolated_enough || (source.waitlist().is_none() && rule.holds_back());
        return match (is_held_back, known.is_for_sorting) {
            (true, _) => Route::Waitlist(list(&class)),
            (false, true) => Route::Lane(Lane { list: list(Waitlist::ANY_CLASS), key: KeyId::NONE }),
            (false, false) => Route::Start,
        };
    }

    let key = known.key.or_else(|| path.map(|path| path.id_in(&held.job))).unwrap_or(KeyId::NONE);
    // Jobs without a key are told apart by the gem's, unless they have a limit to share.
    let shares_limit = || config.settings.queues.get(&held.queue()).is_some_and(|flow| !flow.limits_per_key.is_none());
    let key = match throttle {
        Some(throttle) if key == KeyId::NONE && !has_own_path && !shares_limit() => KeyId::of(&throttle.key),
        _ => key,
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
            Route::Lane(Lane { list, key }) => format!("{}/{}", list.class, name(key)),
            Route::Waitlist(list) => list.class.to_string(),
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
