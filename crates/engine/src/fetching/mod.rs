//! Which queues and waitlists to ask for jobs.
//!
//! Redis does not read payloads, so a job that must be held back is fetched like any other and put straight in a
//! lane of its waitlist. A queue's waitlists are then asked ahead of the queue itself, out of the
//! queue's share.

mod plan;
mod queues;
mod route;
mod rules;
mod sorts;
#[cfg(test)]
mod tests;
mod throttled;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::key::KeyPath;
use posse_job::suspect::Isolation;
use posse_protocol::exchange::{Holdable, Left};
use posse_protocol::{Controls, Counter, Lane, Moment, Pause, Source, Subject, Waitlist};

use self::queues::Queues;
pub(crate) use self::route::{Known, Route, key_path};
pub(crate) use self::rules::class_path;
use self::rules::{Rules, Terms};
use self::sorts::Sorts;
use self::throttled::ThrottledClasses;
use crate::config::Config;
use crate::context::Context;
use crate::effect::Note;
use crate::jobs::Held;

/// How often a list at its limit is asked after, in case its slots were with another pool.
const RECHECK: Duration = Duration::from_millis(250);
/// How long other pools get to count their running jobs against a new limit.
const COUNTING: Duration = Duration::from_millis(150);
/// With more classes than this, looking for their names in payloads would cost Redis more than it saves.
const MAX_MENTIONS: usize = 32;

pub(crate) struct Fetching {
    rules: Rules,
    throttled: ThrottledClasses,
    /// The jobs that may go to a waitlist, if any may.
    holdable: Option<Holdable>,
    /// One for each capsule.
    queues: Vec<Queues>,
    sorts: Sorts,
    /// When to ask each waitlist, and each queue that has been at a limit. A list that is absent
    /// is empty or paused, and Redis will say when that changes.
    ask_at: BTreeMap<Source, Moment>,
    /// Until when sidekiq-throttled would refuse every lane of a waitlist, and whether the end of a job changes that.
    refusals: BTreeMap<Waitlist, (Moment, bool)>,
    /// The queues whose last jobs have yet to be routed.
    blocked: BTreeSet<QueueName>,
    counted_from: Moment,
    has_read_controls: bool,
    /// The sources that Redis refuses to take from, and why.
    refused: BTreeMap<Source, String>,
}

impl Fetching {
    pub fn new(config: &Config) -> Self {
        Self {
            rules: Rules::new(Controls::default(), config),
            throttled: ThrottledClasses::new(config),
            holdable: None,
            queues: config.capsules.iter().map(|capsule| Queues::new(&capsule.queues)).collect(),
            sorts: Sorts::new(&config.settings),
            ask_at: BTreeMap::new(),
            refusals: BTreeMap::new(),
            blocked: BTreeSet::new(),
            counted_from: Moment::default(),
            has_read_controls: false,
            refused: BTreeMap::new(),
        }
    }

    pub fn controls_version(&self) -> &str {
        &self.rules.controls.version
    }

    /// Why no job can be taken, if Redis refuses every one of these queues.
    pub fn refusal(&self, queues: &[QueueName]) -> Option<&str> {
        let cause = self.refused.values().next()?;
        queues.iter().all(|queue| self.refused.contains_key(&Source::Queue(queue.clone()))).then_some(cause)
    }

    // ---- What applies to a job

    pub fn terms(&mut self, cx: &Context<'_>, source: &Source) -> Arc<Terms> {
        self.rules.terms(cx.config, source, |list| self.throttled.covers(list))
    }

    /// What a job that is taken from here counts against.
    pub fn counters(&mut self, cx: &Context<'_>, source: &Source) -> Vec<Counter> {
        if self.rules.are_all_free {
            return Vec::new();
        }
        self.terms(cx, source).limits_of(source).map(|limit| limit.counter).collect()
    }

    pub fn is_paused(&mut self, cx: &Context<'_>, queue: &QueueName, class: &str) -> bool {
        self.rules.is_paused(queue) || self.rules.of(class, &cx.config.settings).is_paused
    }

    pub fn route(&mut self, cx: &Context<'_>, held: &Held, known: &Known) -> Route {
        let may_be_throttled = self.may_be_throttled(held);
        if self.rules.are_all_free
            && !may_be_throttled
            && known.throttle.is_none()
            && held.isolation() == Isolation::None
        {
            return Route::Start;
        }
        route::route(cx.config, held, self.rules.of(&held.job.class(), &cx.config.settings), may_be_throttled, known)
    }

    pub fn may_be_throttled(&self, held: &Held) -> bool {
        self.throttled.may_include(held)
    }

    /// Whether each lane of this source gives one job, and then waits for a verdict on it.
    pub fn awaits_verdicts(&self, source: &Source) -> bool {
        source.waitlist().is_some_and(|list| self.throttled.covers(list))
    }

    pub fn learn(&mut self, cx: &Context<'_>, class: &str, is_throttled: bool) {
        if self.throttled.learn(class, is_throttled) && is_throttled {
            self.rules.forget_terms();
            self.holdable = self.find_holdable(cx.config);
        }
    }

    fn find_holdable(&self, config: &Config) -> Option<Holdable> {
        let Some(mut names) = self.rules.holdable_classes(&config.settings) else { return Some(Holdable::All) };
        names.extend(self.throttled.names());
        match names.len() {
            0 => None,
            1..=MAX_MENTIONS => Some(Holdable::Classes(names.into_iter().map(String::from).collect())),
            _ => Some(Holdable::All),
        }
    }

    /// Whether a limit, here or in another daemon's settings, could need to know of the jobs that are running.
    pub fn may_have_limits(&self) -> bool {
        !self.rules.are_all_free || !self.rules.controls.waitlists.is_empty()
    }

    /// The lanes whose jobs count against the same limits of a key as this job does.
    pub fn lanes_that_share_limits_with(&self, held: &Held) -> Vec<Lane> {
        let mut lanes = Vec::new();
        for Counter { subject, key } in &held.counters {
            let Some(key) = *key else { continue };
            let lists = self.rules.controls.waitlists.keys().chain(held.hold.source.waitlist());
            lanes.extend(lists.filter(|list| subject.covers(list)).map(|list| Lane { list: list.clone(), key }));
        }
        lanes
    }

    /// Where the jobs in these lanes have their keys, by the first daemon that sorted any.
    pub fn registered_path(&self, list: &Waitlist) -> Option<&KeyPath> {
        self.rules.controls.waitlists.get(list)?.as_ref()
    }

    // ---- What may have jobs

    /// Whether there is nothing to ask, until Redis has news.
    pub fn is_idle(&self) -> bool {
        self.ask_at.is_empty() && self.sorts.awake.is_empty() && self.queues.iter().all(Queues::are_asleep)
    }

    /// The waitlists that the pool would take from, and believes to be empty.
    pub fn sleeping_waitlists(&mut self, cx: &Context<'_>) -> Vec<Waitlist> {
        let mut lists = Vec::from_iter(self.rules.controls.waitlists.keys().cloned());
        lists.retain(|list| !self.ask_at.contains_key(&Source::Waitlist(list.clone())) && self.takes_from(cx, list));
        lists
    }

    fn takes_from(&mut self, cx: &Context<'_>, list: &Waitlist) -> bool {
        self.works(&list.queue) && !self.is_paused(cx, &list.queue, &list.class)
    }

    pub fn obey(&mut self, cx: &mut Context<'_>, mut controls: Controls) {
        controls.pauses = controls.paused(cx.time).cloned().collect();
        let before = &self.rules.controls.pauses;
        let is_in = |pauses: &[Pause], pause: &Pause| pauses.iter().any(|other| other.target == pause.target);
        for pause in controls.pauses.iter().filter(|pause| !is_in(before, pause)) {
            cx.note(Note::Paused(pause.target.clone()));
        }
        for pause in before.iter().filter(|pause| !is_in(&controls.pauses, pause)) {
            cx.note(Note::Resumed(pause.target.clone()));
        }
        let has_new_keys = |(list, path): (_, &Option<_>)| path.is_some() && self.registered_path(list).is_none();
        let may_have_new_limit =
            controls.overrides != self.rules.controls.overrides || controls.waitlists.iter().any(has_new_keys);
        if std::mem::replace(&mut self.has_read_controls, true) && may_have_new_limit {
            self.counted_from = cx.now + COUNTING;
        }

        // Redis reports a waitlist that gets jobs, but not one whose jobs a change of rules may let start.
        let known = &self.rules.controls;
        let have_rules_changed = controls.pauses != known.pauses || controls.overrides != known.overrides;
        let is_worth_asking = |list: &&Waitlist| {
            let is_awake = self.ask_at.contains_key(&Source::Waitlist((*list).clone()));
            have_rules_changed || is_awake || !known.waitlists.contains_key(*list)
        };
        let lists = Vec::from_iter(controls.waitlists.keys().filter(is_worth_asking).cloned().map(Source::Waitlist));
        self.rules = Rules::new(controls, cx.config);
        self.holdable = self.find_holdable(cx.config);
        self.queues.iter_mut().for_each(|queues| queues.pause(|queue| self.rules.is_paused(queue)));
        self.refusals.retain(|_, (until, _)| *until > cx.now);
        let rested = std::mem::take(&mut self.ask_at).into_keys().filter(|source| source.waitlist().is_none());
        lists.into_iter().chain(rested).for_each(|source| self.wake(cx, &source));
        Vec::from_iter(self.refused.keys().cloned()).iter().for_each(|source| self.wake(cx, source));
    }

    /// Ends the pauses that have run out.
    pub fn tend(&mut self, cx: &mut Context<'_>) {
        let soonest = self.rules.controls.pauses.iter().filter_map(|pause| pause.until).min();
        if soonest.is_some_and(|until| cx.is_due(cx.now + until.since(cx.time))) {
            self.obey(cx, self.rules.controls.clone());
        }
    }

    pub fn wake(&mut self, cx: &Context<'_>, source: &Source) {
        match (source, source.waitlist()) {
            (Source::Queue(queue), _) => self.wake_queue(queue),
            (_, Some(list)) if self.takes_from(cx, list) => {
                self.ask_at.insert(source.to_ask(), cx.now);
            }
            _ => {}
        }
    }

    pub fn wake_queue(&mut self, queue: &QueueName) {
        self.queues.iter_mut().for_each(|queues| queues.wake(queue));
        if self.works(queue) {
            self.sorts.wake(queue);
        }
    }

    fn works(&self, queue: &QueueName) -> bool {
        self.queues.iter().any(|queues| queues.has(queue))
    }

    /// Adds queues to the first capsule, after its others.
    pub fn add_queues(&mut self, names: &[QueueName]) {
        self.queues.iter_mut().take(1).for_each(|queues| queues.extend(names));
    }

    /// Plain Sidekiq processes work these queues too.
    pub fn share(&mut self, cx: &mut Context<'_>, queues: BTreeSet<QueueName>) {
        for queue in self.sorts.share(cx, queues) {
            self.wake_queue(&queue);
        }
    }

    /// Takes nothing more from a queue, or does again.
    pub fn block(&mut self, queue: &QueueName, is_blocked: bool) {
        if is_blocked {
            self.blocked.insert(queue.clone());
        } else if self.blocked.remove(queue) {
            self.wake_queue(queue);
        }
    }

    /// The pool is adding a job to these lanes.
    pub fn fill(&mut self, cx: &Context<'_>, list: &Waitlist) {
        let source = Source::Waitlist(list.clone());
        self.wake(cx, &source);
        self.sorts.heard(&cx.config.settings, list, self.ask_at.contains_key(&source));
    }

    /// sidekiq-throttled would refuse any job of these lanes for this long, or with `None` until one has ended.
    pub fn refuse(&mut self, now: Moment, list: &Waitlist, wait: Option<Duration>) {
        self.refusals.insert(list.clone(), (now + wait.unwrap_or(RECHECK), wait.is_none()));
    }

    /// A job is leaving, and what it counted against may let another start.
    pub fn free_slots(&mut self, cx: &Context<'_>, held: &Held) {
        let lanes = held.hold.source.lane().map(|lane| &lane.list);
        for (source, ask_at) in &mut self.ask_at {
            let is_freed = |counter: &Counter| match &counter.subject {
                // With that gem one queue may block another.
                Subject::Queue(queue) => cx.config.gems.limit_fetch || source.queue() == Some(queue),
                class => source.waitlist().is_some_and(|list| class.covers(list)),
            };
            let is_its_own = source.waitlist().is_some_and(|list| Some(list) == held.hold.source.waitlist());
            if is_its_own || held.counters.iter().any(is_freed) {
                *ask_at = cx.now;
            }
        }
        if held.started_at.is_some() {
            self.refusals.retain(|list, (_, ends_with_job)| !(*ends_with_job && Some(list) == lanes));
        }
    }

    pub fn answered(&mut self, cx: &mut Context<'_>, source: Source, left: Left, was_sort: bool) {
        if was_sort && left == Left::More {
            self.sorts.has_gone_on(cx);
        }
        if let Source::Waitlist(list) = &source {
            self.sorts.heard(&cx.config.settings, list, left != Left::Nothing);
        }
        match left {
            Left::Refused(cause) => {
                if self.refused.insert(source.clone(), cause.clone()).is_none() {
                    cx.note(Note::SourceRefused(source, cause));
                }
                return;
            }
            Left::Nothing => {}
            Left::Limited(wait) => _ = self.ask_at.entry(source.clone()).or_insert(cx.now + wait.unwrap_or(RECHECK)),
            Left::More => self.wake(cx, &source),
            Left::Crowded => {
                self.sorts.hold_off(cx);
                self.wake(cx, &source);
            }
        }
        if self.refused.remove(&source).is_some() {
            cx.note(Note::SourceAccepted(source));
        }
    }
}
