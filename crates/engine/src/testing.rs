//! A context and some jobs, for the tests of each part.

use std::fmt::Debug;
use std::time::Duration;

use fastrand::Rng;
use posse_job::key::KeyId;
use posse_job::suspect::Isolation;
use posse_job::{Job, Timestamp};
use posse_protocol::exchange::Hold;
use posse_protocol::hosted::Capsule;
use posse_protocol::runner::Kind;
use posse_protocol::{JobId, Lane, Moment, RunnerId, Source, Waitlist};

use crate::config::Config;
use crate::context::Context;
use crate::effect::Effect;
use crate::jobs::{Held, Jobs, Stage};

pub(crate) struct Bench {
    pub config: Config,
    pub now: Moment,
    random: Rng,
    effects: Vec<Effect>,
}

impl Bench {
    /// Four threads on `default`, with the default settings.
    pub fn new() -> Self {
        let settings = posse_config::resolve(Default::default(), &Default::default()).unwrap().settings;
        let config = Config {
            settings: settings.into(),
            capsules: vec![Capsule { name: "default".into(), queues: vec![("default".into(), 1)], concurrency: 4 }],
            shutdown_timeout: Duration::from_secs(25),
            policy: Default::default(),
            crash_limits: Default::default(),
            kinds: vec![Kind::Ruby],
            gems: Default::default(),
            interests: Default::default(),
            byte_budget: Config::BYTE_BUDGET,
        };
        Self { config, now: Moment(1_000_000_000), random: Rng::with_seed(1), effects: Vec::new() }
    }

    pub fn settings(&mut self) -> &mut posse_config::Settings {
        std::sync::Arc::make_mut(&mut self.config.settings)
    }

    pub fn cx(&mut self) -> Context<'_> {
        let Self { config, now, random, effects } = self;
        let time = Timestamp::default() + (*now - Moment(0));
        Context { now: *now, time, config, random, effects, wake_at: Moment::NEVER }
    }

    pub fn after(&mut self, seconds: f64) -> Context<'_> {
        self.now = self.now + Duration::from_secs_f64(seconds);
        self.cx()
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    /// Whether an effect since the last call has these words in its debugging form.
    pub fn saw(&mut self, words: &str) -> bool {
        format!("{:?}", self.take_effects()).contains(words)
    }

    /// The names of the effects since the last call.
    pub fn seen(&mut self) -> String {
        names(self.take_effects())
    }

    /// Adds a job from `default` with these members, in line.
    pub fn hold(&mut self, jobs: &mut Jobs, id: u64, members: &str) -> JobId {
        jobs.insert(self.taken(Source::Queue("default".into()), id, members), Stage::Waiting);
        JobId(id)
    }

    /// A job that has come from this source, and is in no table.
    pub fn taken(&mut self, source: Source, id: u64, members: &str) -> Held {
        let job = Job::parse(format!("{{{members}}}").as_bytes()).unwrap();
        Held::new(&self.cx(), Hold { id: JobId(id), source, is_large: false }, 0, job)
    }

    /// The same, running on the first runner.
    pub fn run(&mut self, jobs: &mut Jobs, id: u64, members: &str) -> JobId {
        let id = self.hold(jobs, id, members);
        jobs.assign(id, Stage::Running, Some(RunnerId::FIRST), self.now);
        jobs.get_mut(id).unwrap().started_at = Some(Timestamp::default());
        id
    }
}

/// The first four letters of each job's stage.
pub(crate) fn stages(jobs: &Jobs) -> String {
    jobs.iter().map(|held| format!("{:.4} ", format!("{:?}", held.stage()))).collect()
}

/// The name of each value's variant, with spaces between them. An order, a run or a note goes by its own name.
pub(crate) fn names<T: Debug>(values: impl IntoIterator<Item = T>) -> String {
    let name = |value: T| {
        let text = format!("{value:?}");
        let mut words = text.split(|letter: char| !letter.is_alphabetic()).filter(|word| !word.is_empty());
        let is_wrapper = |word: &&str| ["Order", "RunnerId", "Run", "JobId", "Note", "Notify"].contains(word);
        words.find(|word| !is_wrapper(word)).unwrap().to_owned()
    };
    Vec::from_iter(values.into_iter().map(name)).join(" ")
}

/// The waitlist of this class in `default`.
pub(crate) fn waitlist(class: &str) -> Waitlist {
    Waitlist::new(class, "default".into(), Isolation::None)
}

/// The lane of this key in that waitlist.
pub(crate) fn lane(class: &str, key: &str) -> Lane {
    Lane { list: waitlist(class), key: KeyId::of(key) }
}
