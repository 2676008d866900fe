//! Which queues and waitlists to ask for jobs.
//!
//! Redis does not read payloads, so a job that must be held back is fetched like any other and put straight on its
//! waitlist. A queue's waitlists are then asked ahead of the queue itself, out of the queue's share.

mod queues;
mod rules;

use std::collections::BTreeMap;
use std::{mem, time::Duration};

use posse_catalog::QueueName;
use posse_config::Limits;
use posse_job::suspect::Isolation;
use posse_protocol::exchange::{Left, Take};
use posse_protocol::{Controls, Moment, Pause, Source, Waitlist};

use self::queues::Queues;
use self::rules::{Rule, Rules};
use crate::{capacity::Room, config::Config, context::Context, effect::Note, jobs::Held};

/// How often a class at its limit is asked after, in case its slots were with another pool.
const RECHECK: Duration = Duration::from_millis(250);

pub(crate) struct Fetching {
    rules: Rules,
    /// One for each capsule.
    queues: Vec<Queues>,
    /// When to ask each waitlist next. One that is absent is empty or paused, and Redis will say when that changes.
    waitlists: BTreeMap<Waitlist, Moment>,
    /// The sources that Redis refuses to take from, and why.
    refused: BTreeMap<Source, String>,
}

impl Fetching {
    pub fn new(config: &Config) -> Self {
        Self {
            rules: Rules::new(Controls::default(), &config.settings),
            queues: config.capsules.iter().map(|capsule| Queues::new(&capsule.queues)).collect(),
            waitlists: BTreeMap::new(),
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

    pub fn limits(&self, cx: &Context<'_>, source: &Source) -> Limits {
        source.waitlist().map(|list| self.rules.limits(&list.class, &cx.config.settings)).unwrap_or_default()
    }

    pub fn is_paused(&mut self, cx: &Context<'_>, queue: &QueueName, class: &str) -> bool {
        self.rules.is_paused(queue) || self.rules.of(class, &cx.config.settings) == Rule::Paused
    }

    /// The waitlist that a job which has just been fetched must pass through first, if any.
    pub fn detour(&mut self, cx: &Context<'_>, held: &Held) -> Option<Waitlist> {
        let may_start = match &held.hold.source {
            Source::Waitlist(list) => list.isolation >= held.isolation(),
            _ if held.isolation() > Isolation::None => false,
            _ => self.rules.of(&held.job.class(), &cx.config.settings) == Rule::Free,
        };
        (!may_start).then(|| Waitlist::new(&held.job.class(), held.queue(), held.isolation()))
    }

    // ---- What may have jobs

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
        let lists = controls.waitlists.clone();
        self.rules = Rules::new(controls, &cx.config.settings);
        self.queues.iter_mut().for_each(|queues| queues.pause(|queue| self.rules.is_paused(queue)));
        self.waitlists.clear();
        lists.iter().for_each(|list| self.wake_waitlist(cx, list));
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
        match source {
            Source::Queue(queue) => self.wake_queue(queue),
            Source::Waitlist(list) => self.wake_waitlist(cx, list),
            Source::Due(_) => {}
        }
    }

    pub fn wake_queue(&mut self, queue: &QueueName) {
        self.queues.iter_mut().for_each(|queues| queues.wake(queue));
    }

    pub fn wake_waitlist(&mut self, cx: &Context<'_>, list: &Waitlist) {
        if self.queues.iter().any(|queues| queues.has(&list.queue)) && !self.is_paused(cx, &list.queue, &list.class) {
            self.waitlists.insert(list.clone(), cx.now);
        }
    }

    /// A job of this waitlist is leaving, and its slot is free for any job of the class.
    pub fn free_slot(&mut self, now: Moment, list: &Waitlist) {
        let of_class = self.waitlists.iter_mut().filter(|(other, _)| other.class == list.class);
        of_class.for_each(|(_, ask_at)| *ask_at = now);
    }

    pub fn answered(&mut self, cx: &mut Context<'_>, source: Source, left: Left) {
        match (left, &source) {
            (Left::Refused(cause), _) => {
                if self.refused.insert(source.clone(), cause.clone()).is_none() {
                    cx.note(Note::SourceRefused(source, cause));
                }
                return;
            }
            (Left::Nothing, _) => {}
            (Left::Limited(wait), Source::Waitlist(list)) => {
                self.waitlists.entry(list.clone()).or_insert(cx.now + wait.unwrap_or(RECHECK));
            }
            (Left::More | Left::Limited(_), _) => self.wake(cx, &source),
        }
        if self.refused.remove(&source).is_some() {
            cx.note(Note::SourceAccepted(source));
        }
    }

    // ---- What to ask

    pub fn plan(&mut self, cx: &mut Context<'_>, capsule: usize, room: &mut Room<'_>) -> Vec<Take> {
        if room.jobs == 0 {
            return Vec::new();
        }
        let mut ready = Vec::new();
        for (list, ask_at) in &self.waitlists {
            let limits = self.rules.limits(&list.class, &cx.config.settings);
            if self.queues[capsule].has(&list.queue) && cx.is_due(*ask_at) && room.most(cx, list, limits) != Some(0) {
                self.queues[capsule].wake(&list.queue);
                ready.push((list.clone(), limits));
            }
        }
        cx.random.shuffle(&mut ready);

        let mut takes = Vec::new();
        for (queue, mut share) in self.queues[capsule].plan(room.jobs, cx.random) {
            for (list, limits) in ready.extract_if(.., |(list, _)| list.queue == queue) {
                let most = room.most(cx, &list, limits);
                if most != Some(0) {
                    room.offer(&list);
                    self.waitlists.remove(&list);
                    takes.push(Take { source: Source::Waitlist(list), share: mem::take(&mut share), limits, most });
                }
            }
            takes.push(Take { source: Source::Queue(queue), share, limits: Limits::default(), most: None });
        }
        takes
    }
}

#[cfg(test)]
mod tests {
    use posse_protocol::{RunnerId, Target};

    use super::*;
    use crate::{capacity::Capacity, jobs::Jobs, runners::Runners, testing::Bench};

    /// What an idle pool asks for, after this many seconds more.
    fn asked(bench: &mut Bench, fetching: &mut Fetching, seconds: f64) -> Vec<String> {
        let (jobs, mut runners, mut capacity) =
            (Jobs::default(), Runners::new(&bench.cx()), Capacity::new(&bench.config));
        runners.ready(&mut bench.cx(), RunnerId::FIRST);
        let cx = &mut bench.after(seconds);
        fetching.tend(cx);
        let mut room = capacity.room(cx, &jobs, &runners, 0);
        fetching.plan(cx, 0, &mut room).iter().map(|take| format!("{} of {}", take.share, take.source)).collect()
    }

    #[test]
    fn a_waitlist_is_asked_ahead_of_its_queue_once_it_is_neither_paused_nor_resting() {
        let mut bench = Bench::new();
        let (mut fetching, list) =
            (Fetching::new(&bench.config), Waitlist::new("A", "default".into(), Isolation::None));
        let pause = Pause { target: Target::Class("A".into()), until: Some(bench.cx().time + Duration::from_secs(5)) };
        fetching.obey(
            &mut bench.cx(),
            Controls { pauses: vec![pause], waitlists: vec![list.clone()], ..Controls::default() },
        );
        let both = ["4 of the waitlist of A in default", "0 of the queue default"];
        assert!(asked(&mut bench, &mut fetching, 4.0).is_empty());
        assert_eq!(asked(&mut bench, &mut fetching, 1.0), both);

        fetching.answered(&mut bench.cx(), Source::Waitlist(list), Left::Limited(Some(Duration::from_secs(2))));
        assert!(asked(&mut bench, &mut fetching, 1.0).is_empty());
        assert_eq!(asked(&mut bench, &mut fetching, 1.0), both);
    }
}
