//! Which classes may run and on what terms, by the settings and the operator's controls.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use posse_catalog::QueueName;
use posse_config::{Flow, Limits, Settings, Weight};
use posse_job::key::{KeyId, KeyPath};
use posse_job::suspect::Isolation;
use posse_protocol::exchange::{KeyLimits, KeyRules, Limit};
use posse_protocol::{Controls, Counter, Source, Subject, Target, Waitlist};

use crate::config::Config;

pub(super) const MAX_REMEMBERED: usize = 10_000;
pub(super) const MAX_REMEMBERED_BYTES: usize = 1000;

/// What is in force for one class.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Rule {
    pub is_paused: bool,
    pub is_limited: bool,
    /// Whether it has its own `fair_by`, or an operator has singled out its keys.
    pub has_own_keys: bool,
    /// Whether jobs may still wait in lanes of its own, as they do after a pause. Later jobs must go behind those.
    pub has_own_lanes: bool,
}

/// What applies to the jobs of one source.
#[derive(Default)]
pub(crate) struct Terms {
    pub limits: Vec<Limit>,
    pub keys: Option<Arc<KeyRules>>,
    weights: BTreeMap<KeyId, Weight>,
}

pub(super) struct Rules {
    /// Less the pauses that have run out.
    pub controls: Controls,
    /// Whether no class and no queue has limits or keys, and no class is paused, as is usual.
    pub are_all_free: bool,
    remembered: HashMap<String, Rule>,
    terms: HashMap<Source, Arc<Terms>>,
    no_terms: Arc<Terms>,
}

impl Rule {
    pub fn holds_back(self) -> bool {
        self.is_paused || self.is_limited
    }
}

impl Rules {
    pub fn new(controls: Controls, config: &Config) -> Self {
        let are_all_free = controls.pauses.iter().all(|pause| matches!(pause.target, Target::Queue(_)))
            && controls.overrides.is_empty()
            && config.settings.flows().all(Flow::is_free)
            && !config.gems.limit_fetch;
        Self { controls, are_all_free, remembered: HashMap::new(), terms: HashMap::new(), no_terms: Arc::default() }
    }

    pub fn is_paused(&self, queue: &QueueName) -> bool {
        self.controls.pauses.iter().any(|pause| pause.target.covers_queue(queue))
    }

    pub fn of(&mut self, class: &str, settings: &Settings) -> Rule {
        if self.are_all_free {
            return Rule::default();
        }
        if let Some(rule) = self.remembered.get(class) {
            return *rule;
        }
        let (subject, mut targets) =
            (Subject::Class(class.into()), self.controls.pauses.iter().map(|pause| &pause.target));
        let flow = self.flow(&subject, settings);
        let rule = Rule {
            is_paused: targets.clone().any(|target| target.covers_class(class, &settings.router.catalog)),
            is_limited: !flow.limits.is_none(),
            has_own_keys: flow.fair_by.is_some()
                || !flow.weights.is_empty()
                || self.key_limits(subject.clone(), &flow).is_some()
                || targets.any(|target| matches!(target, Target::Key(_, Some(within)) if *within == subject)),
            has_own_lanes: self
                .controls
                .waitlists
                .keys()
                .any(|list| *list.class == *class && list.isolation == Isolation::None),
        };
        if self.remembered.len() < MAX_REMEMBERED && class.len() < MAX_REMEMBERED_BYTES {
            self.remembered.insert(class.to_owned(), rule);
        }
        rule
    }

    /// The classes that have a pause, a limit or keys. `None` if that may be any class.
    pub fn holdable_classes<'a>(&'a self, settings: &'a Settings) -> Option<BTreeSet<&'a str>> {
        let configured = settings.workers.iter().filter(|(_, options)| !options.flow.is_free());
        let mut classes = BTreeSet::from_iter(configured.map(|(class, _)| class.as_str()));
        for (subject, _) in self.controls.overrides.keys() {
            if let Subject::Class(class) = subject {
                classes.insert(class);
            }
        }
        for pause in &self.controls.pauses {
            match &pause.target {
                Target::Class(class) => _ = classes.insert(class),
                Target::Query(_) => return None,
                Target::Queue(_) | Target::Key(..) => {}
            }
        }
        Some(classes)
    }

    /// `is_throttled` is asked only of a waitlist.
    pub fn terms(&mut self, config: &Config, source: &Source, is_throttled: impl Fn(&Waitlist) -> bool) -> Arc<Terms> {
        if self.are_all_free && matches!(source, Source::Queue(_) | Source::Due(_)) {
            return self.no_terms.clone();
        }
        let source = source.to_ask();
        if let Some(terms) = self.terms.get(&source) {
            return terms.clone();
        }
        let mut terms = Terms { limits: self.limits(config, &source), ..Terms::default() };
        if let Source::Waitlist(list) = &source {
            self.add_keys(&mut terms, &config.settings, list, is_throttled(list));
        }
        if self.terms.len() >= MAX_REMEMBERED {
            self.forget_terms();
        }
        self.terms.entry(source).or_insert(terms.into()).clone()
    }

    pub fn forget_terms(&mut self) {
        self.terms.clear();
    }

    fn flow(&self, subject: &Subject, settings: &Settings) -> Flow {
        self.controls.flow(subject, subject.configured(settings))
    }

    fn limits(&self, config: &Config, source: &Source) -> Vec<Limit> {
        let class = source.waitlist().map(|list| Subject::Class(list.class.clone()));
        let limit = |subject: Subject| {
            let limits = self.flow(&subject, &config.settings).limits;
            let limit_fetch = match &subject {
                Subject::Queue(queue) if config.gems.limit_fetch => Some(queues_before(config, queue)),
                _ => None,
            };
            let counter = Counter { subject, key: None };
            (limits != Limits::default() || limit_fetch.is_some()).then_some(Limit { counter, limits, limit_fetch })
        };
        class.into_iter().chain(source.queue().cloned().map(Subject::Queue)).filter_map(limit).collect()
    }

    /// The queue's word on keys applies only where they are the queue's keys, and the class's goes before it.
    fn add_keys(&mut self, terms: &mut Terms, settings: &Settings, list: &Waitlist, is_throttled: bool) {
        let has_own_path = class_path(settings, &list.class).is_some();
        let queue = (!has_own_path).then(|| Subject::Queue(list.queue.clone()));
        let is_limited = terms.limits.iter().any(|limit| matches!(limit.counter.subject, Subject::Class(_)));
        let has_fair_jobs = match list.is_shared() {
            true => settings.flows().any(|flow| flow.fair_by.is_some()),
            false => self.of(&list.class, settings).has_own_keys,
        };
        let mut rules = KeyRules {
            paused: self.controls.pauses.iter().filter_map(|pause| pause.target.key_in(list)).collect(),
            awaits_verdicts: is_throttled,
            are_in_use: is_limited || is_throttled || has_fair_jobs,
            limits: Vec::new(),
        };
        for subject in queue.into_iter().chain([Subject::Class(list.class.clone())]) {
            let flow = self.flow(&subject, settings);
            rules.limits.extend(self.key_limits(subject, &flow));
            terms.weights.extend(flow.weights);
        }
        terms.keys = Some(rules.into());
    }

    fn key_limits(&self, subject: Subject, flow: &Flow) -> Option<KeyLimits> {
        let (usual, exceptions) = (flow.limits_per_key, self.controls.exceptions(&subject, flow.limits_per_key));
        (!usual.is_none() || !exceptions.is_empty()).then(|| {
            let is_shared = self.controls.waitlists.keys().filter(|list| subject.covers(list)).nth(1).is_some();
            KeyLimits { subject, usual, exceptions, is_shared }
        })
    }
}

impl Terms {
    /// Every limit that a job from here is taken under.
    pub fn limits_of<'a>(&'a self, source: &Source) -> impl Iterator<Item = Limit> + use<'a> {
        let key = source.lane().map(|lane| lane.key).filter(|key| *key != KeyId::UNSORTED);
        let rules = self.keys.iter().flat_map(|rules| &rules.limits);
        self.limits.iter().cloned().chain(rules.filter_map(move |limits| limits.of(key?)))
    }

    pub fn weight(&self, key: KeyId) -> Weight {
        self.weights.get(&key).copied().unwrap_or_default()
    }

    /// Whether it matters how many jobs are running.
    pub(super) fn counts_slots(&self) -> bool {
        self.limits.iter().any(|limit| limit.limits.concurrency.is_some())
            || self.keys.as_ref().is_some_and(|rules| !rules.limits.is_empty())
    }
}

pub(crate) fn class_path<'a>(settings: &'a Settings, class: &str) -> Option<&'a KeyPath> {
    settings.workers.get(class)?.flow.fair_by.as_ref()
}

pub(super) fn queue_path<'a>(settings: &'a Settings, queue: &QueueName) -> Option<&'a KeyPath> {
    settings.queues.get(queue)?.fair_by.as_ref()
}

/// The queues that go before this one in a strict order.
fn queues_before(config: &Config, queue: &QueueName) -> Vec<QueueName> {
    let strict = config.capsules.iter().filter(|capsule| capsule.queues.iter().all(|(_, weight)| *weight == 0));
    let mut names = strict.map(|capsule| Vec::from_iter(capsule.queues.iter().map(|(name, _)| name.clone())));
    let names = names.find(|names| names.contains(queue)).unwrap_or_default();
    names.into_iter().take_while(|name| name != queue).collect()
}
