//! Draws the features in use: the settings of each, and the jobs that exercise it.

use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::{Flow, Limits, MemoryLimit, Rate, Settings, WorkerOptions};
use posse_engine::Config;
use posse_job::Job;
use posse_job::batch::BatchEvent;
use posse_job::key::{Key, KeyId};
use posse_job::unique::{Deduplication, Until};
use posse_protocol::hosted::{Capsule, Gems};
use posse_protocol::runner::Kind;
use posse_protocol::{Subject, Target};

use super::draw::{Draw, TENANTS};
use super::happening::Happening;
use super::sizes::{APP_MIB, LARGE, MIB};
use crate::batches::Plan;
use crate::time::seconds;
use crate::work::{BROKEN_QUEUE, Behaviour, CAPPED, FAIR, NATIVE, PERISHABLE, PLAIN, RATED, THROTTLED, TIMED, UNIQUE};

impl Draw {
    pub fn capsules(&mut self) -> Vec<Capsule> {
        let is_strict = self.chance(0.3);
        let weigh = |queue: &QueueName| (queue.clone(), if is_strict { 0 } else { self.random.u32(1..6) });
        let mut queues: Vec<_> = self.queues.iter().map(weigh).collect();
        let second = if queues.len() > 1 && self.chance(0.2) { queues.split_off(1) } else { Vec::new() };
        let groups = [queues, second].into_iter().filter(|queues| !queues.is_empty());
        groups
            .map(|queues| Capsule { name: String::new(), queues, concurrency: self.pick(&[1, 2, 4, 8, 20]) })
            .collect()
    }

    pub fn ordinary_jobs(&mut self) {
        self.some(1.0, 4, |draw| draw.push(PLAIN, 20, Behaviour::Succeeds, (0.000_01, 20.0)));
        self.some(0.3, 1, |draw| draw.push(PLAIN, 150, Behaviour::Succeeds, (0.000_001, 0.001)));
        self.some(0.4, 2, |draw| draw.push(PLAIN, 4, Behaviour::Succeeds, (30.0, 300.0)));
        self.some(0.03, 1, |draw| draw.push(PLAIN, 2, Behaviour::Succeeds, (1800.0, 7200.0)));
        self.some(0.5, 2, |draw| draw.push(PLAIN, 6, Behaviour::FailsOnce, (0.001, 10.0)));
        self.some(0.3, 2, |draw| draw.push(PLAIN, 4, Behaviour::Continues, (0.001, 10.0)));
        self.some(0.3, 1, |draw| draw.push(PLAIN, 3, Behaviour::Fails, (0.001, 10.0)));
        self.some(0.1, 1, |draw| draw.push(PLAIN, 1, Behaviour::Hogs, (1.0, 100.0)));
        self.some(0.2, 2, |draw| draw.push(PLAIN, 1, Behaviour::KillsRunner, (0.001, 20.0)));
        self.some(0.05, 1, |draw| draw.push(PLAIN, 1, Behaviour::KillsHost, (0.001, 20.0)));
        self.some(0.1, 2, |draw| {
            let jobs = [BROKEN_QUEUE, &draw.queues[0].clone()]
                .map(|queue| draw.job(PLAIN, Behaviour::Succeeds, (0.001, 1.0)).edit().set("queue", queue).finish());
            let delay = draw.time(0.1, 20.0);
            draw.add(Happening::Push(jobs.into(), Some(delay)));
        });
    }

    pub fn flow_control(&mut self, settings: &mut Settings) {
        if self.chance(0.4) {
            options(settings, CAPPED).flow.limits.concurrency = Some(self.random.u32(1..4));
            self.some(1.0, 2, |draw| draw.push(CAPPED, 12, Behaviour::Succeeds, (0.001, 5.0)));
            self.some(0.1, 1, |draw| draw.push(CAPPED, 1, Behaviour::KillsRunner, (0.001, 5.0)));
        }
        if self.chance(0.3) {
            let rate = Rate { count: self.random.u32(1..5), period: seconds(self.pick(&[1.0, 5.0, 20.0])) };
            options(settings, RATED).flow.limits.rate = Some(rate);
            self.some(1.0, 2, |draw| draw.push(RATED, 10, Behaviour::Succeeds, (0.001, 5.0)));
        }
        if self.chance(0.3) {
            let (until, ttl) = (self.pick(&[Until::Executing, Until::Executed]), self.pick(&[2.0, 600.0]));
            let rules = Deduplication { until, ttl, including_scheduled: false, reschedule_once: true };
            self.some(1.0, 8, |draw| {
                let behaviour = draw.pick(&[Behaviour::Succeeds, Behaviour::FailsOnce, Behaviour::Continues]);
                let job = rules.mark(&draw.job(UNIQUE, behaviour, (0.1, 60.0)));
                draw.add(Happening::Push(vec![job], None));
            });
        }
        self.some(0.3, 2, |draw| {
            let target = match draw.chance(0.4) {
                true => Target::Queue(draw.pick(&draw.queues.clone())),
                false => Target::Class(draw.pick(&[PLAIN, CAPPED, RATED, UNIQUE]).into()),
            };
            let lasts = draw.chance(0.7).then(|| draw.time(0.1, 60.0));
            draw.add(Happening::Pause(target, lasts));
        });
    }

    pub fn keys(&mut self, settings: &mut Settings) {
        if self.chance(0.35) {
            options(settings, FAIR).flow = Flow { limits: self.flow_limits(0.2, 6), ..self.fair_flow() };
            self.some(1.0, 3, |draw| draw.push(FAIR, 20, Behaviour::Succeeds, (0.000_1, 5.0)));
            self.some(0.3, 1, |draw| draw.push(FAIR, 4, Behaviour::FailsOnce, (0.001, 5.0)));
            self.some(0.1, 1, |draw| draw.push(FAIR, 1, Behaviour::KillsRunner, (0.001, 5.0)));
        }
        for queue in self.queues.clone() {
            let flow = if self.chance(0.15) { self.fair_flow() } else { Flow::default() };
            settings.queues.insert(queue, Flow { limits: self.flow_limits(0.07, 8), ..flow });
        }
        self.some(0.2, 2, |draw| {
            let key = Key::from(draw.random.u8(1..TENANTS).to_string().as_str());
            let lasts = draw.chance(0.7).then(|| draw.time(0.1, 60.0));
            draw.add(Happening::Pause(Target::Key(key, None), lasts));
        });
    }

    /// A key in the arguments is the same for all, but must be inflated.
    fn fair_flow(&mut self) -> Flow {
        let fair_by = self.pick(&["meta.user", "meta.user", "args.4"]).parse().ok();
        let weights = [(KeyId::of("1"), self.pick(&["0.1", "1", "5"]).parse().unwrap())].into();
        Flow { fair_by, weights, limits_per_key: self.flow_limits(0.35, 4), limits: Limits::default() }
    }

    fn flow_limits(&mut self, chance: f64, most: u32) -> Limits {
        let rate = Rate { count: self.random.u32(1..most), period: seconds(self.pick(&[1.0, 5.0])) };
        Limits {
            concurrency: self.chance(chance).then(|| self.random.u32(1..most)),
            rate: self.chance(chance).then_some(rate),
        }
    }

    pub fn gems(&mut self) -> Gems {
        if !self.chance(0.15) {
            return Gems::default();
        }
        self.some(1.0, 3, |draw| draw.push(THROTTLED, 12, Behaviour::Succeeds, (0.001, 5.0)));
        let is_loaded = self.chance(0.5);
        Gems { throttled: Some(Vec::from_iter(is_loaded.then(|| THROTTLED.into()))), limit_fetch: false }
    }

    pub fn limits(&mut self, settings: &mut Settings) {
        if self.chance(0.4) {
            options(settings, TIMED).timeout = Some(self.time(1.0, 30.0));
            self.some(0.8, 4, |draw| draw.push(TIMED, 2, Behaviour::Hangs, (1.0, 2.0)));
            self.some(0.4, 2, |draw| draw.push(TIMED, 1, Behaviour::Stubborn, (1.0, 2.0)));
            self.some(0.5, 1, |draw| draw.push(TIMED, 5, Behaviour::Succeeds, (0.001, 0.9)));
        }
        if self.chance(0.3) {
            let (limit, is_gitlabs) = (Some(3 * APP_MIB * MIB), self.chance(0.3));
            settings.memory_limit = Some(match is_gitlabs {
                true => MemoryLimit {
                    hard: None,
                    soft: limit,
                    grace: seconds(5.0),
                    interval: seconds(1.0),
                    wait: Some(seconds(10.0)),
                },
                false => {
                    MemoryLimit { hard: limit, soft: None, grace: Duration::ZERO, interval: seconds(1.0), wait: None }
                }
            });
            self.some(0.9, 6, |draw| draw.push(PLAIN, 6, Behaviour::Leaks(70), (0.01, 3.0)));
            self.some(0.2, 1, |draw| draw.push(PLAIN, 1, Behaviour::Balloons, (1.0, 2.0)));
        }
    }

    pub fn kinds(&mut self, settings: &mut Settings) -> Vec<Kind> {
        if !self.chance(0.15) {
            return vec![Kind::Ruby];
        }
        let native = options(settings, NATIVE);
        native.command = Some(Vec::new());
        native.timeout = Some(seconds(20.0));
        self.some(1.0, 2, |draw| draw.push(NATIVE, 8, Behaviour::Succeeds, (0.000_01, 10.0)));
        self.some(0.3, 1, |draw| draw.push(NATIVE, 1, Behaviour::Hangs, (1.0, 2.0)));
        self.some(0.2, 1, |draw| draw.push(NATIVE, 1, Behaviour::KillsRunner, (0.001, 2.0)));
        vec![Kind::Ruby, Kind::Native]
    }

    pub fn batches_and_drops(&mut self, settings: &mut Settings) {
        options(settings, PERISHABLE).expires_in = Some(self.time(0.1, 60.0));
        self.some(0.2, 2, |draw| draw.push(PERISHABLE, 10, Behaviour::Succeeds, (0.001, 20.0)));
        self.some(0.1, 1, |draw| draw.push(PERISHABLE, 4, Behaviour::Continues, (0.001, 20.0)));
        self.some(0.35, 2, |draw| {
            let plan = draw.batch(3);
            draw.add(Happening::Batch(plan));
        });
        self.some(0.15, 2, |draw| draw.push(PLAIN, 2, Behaviour::Succeeds, (100.0, 300.0)));
        self.some(0.35, 10, |draw| {
            let (at, happening) = draw.pick(&draw.script.clone());
            let jobs = match happening {
                Happening::Push(jobs, _) => jobs,
                Happening::Batch(plan) => {
                    plan.children.into_iter().flat_map(|child| child.jobs).chain(plan.jobs).collect()
                }
                _ => Vec::new(),
            };
            let is_new = |job: &&Job| {
                !draw
                    .script
                    .iter()
                    .any(|(_, other)| matches!(other, Happening::Cancel(other) if other.jid() == job.jid()))
            };
            let jobs = Vec::from_iter(jobs.iter().filter(|job| job.class() != UNIQUE).filter(is_new).cloned());
            if !jobs.is_empty() {
                let cancel = ((at + draw.time(0.000_1, 60.0)).min(draw.storm), Happening::Cancel(draw.pick(&jobs)));
                draw.script.push(cancel);
            }
        });
    }

    fn batch(&mut self, depth: usize) -> Plan {
        use BatchEvent::*;
        use Behaviour::*;
        let member = |draw: &mut Self| {
            let odd = draw.pick(&[FailsOnce, FailsOnce, Continues, Continues, Continues, Fails, KillsRunner]);
            let (class, behaviour) =
                (draw.pick(&[PLAIN, PLAIN, CAPPED, FAIR, PERISHABLE]), if draw.chance(0.25) { odd } else { Succeeds });
            draw.job(class, behaviour, (0.001, 10.0))
        };
        let jobs = (0..self.random.usize(..6)).map(|_| member(self)).collect();
        let callbacks =
            [Complete, Success, Death, Finish].map(|event| (event, self.job(PLAIN, Succeeds, (0.001, 3.0))));
        let children = (0..self.random.usize(..depth)).map(|_| self.batch(depth - 1)).collect();
        Plan { bid: callbacks[0].1.jid().into_owned(), jobs, callbacks: callbacks.into(), children }
    }

    /// Returns the pools' byte budget.
    pub fn large_jobs(&mut self, settings: &mut Settings) -> usize {
        if !self.chance(0.15) {
            return Config::BYTE_BUDGET;
        }
        self.some(1.0, 2, |draw| {
            let mut jobs = Vec::new();
            for _ in 0..draw.random.usize(1..10) {
                let class = draw.pick(&[PLAIN, CAPPED, FAIR]);
                let behaviour = draw.pick(&[Behaviour::Succeeds, Behaviour::Succeeds, Behaviour::FailsOnce]);
                let padding = "x".repeat(draw.pick(&[0, LARGE[0], LARGE[0], LARGE[1]]));
                jobs.push(draw.job(class, behaviour, (0.001, 5.0)).edit().set("padding", padding).finish());
            }
            let delay = draw.chance(0.2).then(|| draw.time(0.1, 20.0));
            draw.add(Happening::Push(jobs, delay));
        });
        if self.chance(0.3) {
            settings.max_job_size = LARGE[0].midpoint(LARGE[1]);
        }
        self.pick(&[LARGE[0], 2 * LARGE[1], Config::BYTE_BUDGET])
    }

    pub fn changes_of_limits(&mut self, settings: &Settings) {
        let subject = |draw: &mut Self| match draw.chance(0.3) {
            true => Subject::Queue(draw.pick(&draw.queues.clone())),
            false => Subject::Class(draw.pick(&[PLAIN, PLAIN, CAPPED, FAIR]).into()),
        };
        self.some(0.25, 3, |draw| {
            let limit = Happening::Limit(subject(draw), draw.chance(0.8).then(|| draw.random.u32(1..5)));
            draw.add(limit);
        });
        self.some(0.15, 1, |draw| {
            let subject = subject(draw);
            let was_fair = subject.configured(settings).is_some_and(|flow| flow.fair_by.is_some());
            let flow = if was_fair || draw.chance(0.4) { Flow::default() } else { draw.fair_flow() };
            let limits = draw.flow_limits(0.4, 6);
            draw.add(Happening::Reconfigure(subject, Flow { limits, ..flow }));
        });
    }
}

fn options<'a>(settings: &'a mut Settings, class: &str) -> &'a mut WorkerOptions {
    settings.workers.entry(class.into()).or_default()
}
