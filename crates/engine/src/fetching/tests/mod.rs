//! What a pool asks of which list, and when.

mod asking;
mod routing;
mod sorting;
mod terms;

use posse_config::{Flow, Limits, Rate};
use posse_job::key::{Key, KeyId};
use posse_protocol::exchange::{Rank, Take};
use posse_protocol::runner::Kind;
use posse_protocol::{Lane, Override, Part, RunnerId, Target};

use super::*;
use crate::capacity::Capacity;
use crate::jobs::{Jobs, Stage};
use crate::runners::Runners;
use crate::testing::{Bench, lane, waitlist};

struct Pool {
    bench: Bench,
    fetching: Fetching,
    jobs: Jobs,
}

impl Pool {
    fn new(configure: impl FnOnce(&mut Bench), controls: Controls) -> Self {
        let mut bench = Bench::new();
        configure(&mut bench);
        let mut fetching = Fetching::new(&bench.config);
        fetching.obey(&mut bench.cx(), controls);
        bench.take_effects();
        Self { bench, fetching, jobs: Jobs::default() }
    }

    fn plain() -> Self {
        Self::new(|_| {}, Controls::default())
    }

    /// The sorts and then the takes that the pool asks for, after this many seconds more.
    fn takes(&mut self, seconds: f64) -> Vec<Take> {
        let Self { bench, fetching, jobs } = self;
        let (mut runners, mut capacity) = (Runners::new(&bench.cx()), Capacity::new(&bench.config));
        runners.ready(&mut bench.cx(), RunnerId::FIRST);
        bench.take_effects();
        let cx = &mut bench.after(seconds);
        fetching.tend(cx);
        fetching.end_rests(cx);
        let (sorts, mut room) = (fetching.plan_sorts(cx, jobs), capacity.room(cx, jobs, &runners, 0));
        [sorts, fetching.plan(cx, 0, &mut room)].concat()
    }

    /// The same as text: each share, and the name of the queue or the waitlist's class.
    fn asked(&mut self, seconds: f64) -> String {
        let name = |source: &Source| {
            source.waitlist().map_or(source.queue().unwrap().to_string(), |list| list.class.to_string())
        };
        Vec::from_iter(self.takes(seconds).iter().map(|take| format!("{} {}", take.share, name(&take.source))))
            .join(", ")
    }

    /// Gives the notes that follow.
    fn answered(&mut self, source: Source, left: Left, was_sort: bool) -> String {
        self.fetching.answered(&mut self.bench.cx(), source, left, was_sort);
        self.bench.seen()
    }

    fn obey(&mut self, controls: Controls) {
        self.fetching.obey(&mut self.bench.cx(), controls);
    }

    fn pushed(&mut self) -> &mut Self {
        self.fetching.wake(&self.bench.cx(), &queue());
        self
    }

    fn terms(&mut self, source: &Source) -> Arc<Terms> {
        self.fetching.terms(&self.bench.cx(), source)
    }

    /// Where a job of the class A, with these members, goes from this source.
    fn route(&mut self, source: Source, members: &str, known: &Known) -> Route {
        let held = self.bench.taken(source, 1, &format!(r#""class":"A","args":["acme"]{members}"#));
        self.fetching.route(&self.bench.cx(), &held, known)
    }
}

fn queue() -> Source {
    Source::Queue("default".into())
}

fn list(class: &str) -> Source {
    Source::Waitlist(waitlist(class))
}

fn listing(classes: &[&str]) -> Controls {
    Controls { waitlists: classes.iter().map(|class| (waitlist(class), None)).collect(), ..Controls::default() }
}

fn pausing(target: Target) -> Controls {
    Controls { pauses: vec![Pause { target, until: None }], ..Controls::default() }
}

fn overriding(subject: Subject, part: Part) -> Controls {
    let change = Override { concurrency: Some(Some(1)), ..Override::default() };
    Controls { overrides: [((subject, part), change)].into(), ..Controls::default() }
}

fn class_a() -> Subject {
    Subject::Class("A".into())
}

fn at_once(count: u32) -> Limits {
    Limits { concurrency: Some(count), rate: None }
}

fn fair() -> Flow {
    Flow { fair_by: "args.0".parse().ok(), ..Flow::default() }
}

fn of_a(flow: Flow) -> impl FnOnce(&mut Bench) {
    |bench| bench.settings().workers.entry("A".into()).or_default().flow = flow
}

fn of_queue(flow: Flow) -> impl FnOnce(&mut Bench) {
    |bench| _ = bench.settings().queues.insert("default".into(), flow)
}

fn throttling(bench: &mut Bench) {
    bench.config.gems.throttled = Some(vec!["A".into()]);
}

fn strictly(names: &[&str]) -> impl FnOnce(&mut Bench) {
    |bench| bench.config.capsules[0].queues = names.iter().map(|name| ((*name).into(), 0)).collect()
}
