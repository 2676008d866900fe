//! What a seed draws. Each feature and each fault is in only some seeds, so that every mix comes up.

mod draw;
mod faults;
mod features;
mod happening;
mod sizes;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use posse_catalog::QueueName;
use posse_config::Settings;
use posse_engine::Config;
use posse_job::retry::Policy;
use posse_protocol::hosted::{Hosted, Interests};

use self::draw::Draw;
pub use self::happening::Happening;
pub use self::sizes::{APP_MIB, FORK_MIB, LARGE, MIB};
use crate::hosting::Hosting;
use crate::stage::Stage;
use crate::time::{between, seconds};

pub struct Scenario {
    pub config: Config,
    pub hosts: usize,
    pub hosting: Hosting,
    /// The most by which a host's clock differs from Redis's.
    pub skew: Duration,
    pub queues: Vec<QueueName>,
    pub boot: Duration,
    /// How long the start-up hooks take, and the shutdown hooks.
    pub hooks: Duration,
    pub latency: Duration,
    pub is_tracking: bool,
    pub has_client_middleware: bool,
    pub has_cron: bool,
    /// The stage at which the app is first seen with a port, which it keeps until it is gone.
    pub listens_from: Option<Stage>,
    /// It begins when the first pools could be ready.
    pub storm: Duration,
    /// Each with its time within the storm.
    pub script: Vec<(Duration, Happening)>,
}

impl Scenario {
    pub fn new(mut random: Rng, defaults: &Settings) -> Self {
        let queues: Vec<QueueName> = ["a", "b", "c"][..random.usize(1..=3)].iter().map(|name| (*name).into()).collect();
        let storm = between(&mut random, 20.0..300.0);
        let mut draw = Draw { random, queues: queues.clone(), storm, script: Vec::new(), jobs: 0 };
        let mut settings = defaults.clone();
        settings.lease = seconds(draw.pick(&[10.0, 30.0, 30.0, 60.0]));
        settings.max_app_copies = draw.pick(&[1, 2, 3, 3, 3, 3]);
        draw.ordinary_jobs();
        draw.flow_control(&mut settings);
        draw.keys(&mut settings);
        let gems = draw.gems();
        draw.limits(&mut settings);
        let kinds = draw.kinds(&mut settings);
        draw.batches_and_drops(&mut settings);
        if draw.chance(0.15) {
            settings.concurrency = posse_config::Concurrency::Auto { min: 2, max: 20 };
        }
        let byte_budget = draw.large_jobs(&mut settings);
        draw.operations();
        draw.changes_of_limits(&settings);
        draw.faults();

        let is_tracking = !draw.chance(0.03) || draw.longest_job() > seconds(60.0);
        let config = Config {
            settings: Arc::new(settings),
            capsules: draw.capsules(),
            shutdown_timeout: seconds(draw.pick(&[0.0, 5.0, 25.0, 25.0])),
            policy: Default::default(),
            crash_limits: Default::default(),
            kinds,
            gems,
            interests: Interests { has_outcome_hooks: draw.chance(0.2), ..Interests::default() },
            byte_budget,
        };
        let boot = draw.time(1.0, 120.0);
        Self {
            config,
            hosting: Hosting::new(draw.random.fork(), boot, boot + storm),
            hosts: draw.pick(&[1, 2, 2, 3]),
            skew: if draw.chance(0.2) { draw.time(0.01, 20.0) } else { Duration::ZERO },
            queues,
            boot,
            hooks: draw.time(0.001, 1.0),
            latency: draw.time(0.000_05, 0.005),
            is_tracking,
            has_client_middleware: draw.chance(0.3),
            has_cron: draw.chance(0.2),
            listens_from: draw.chance(0.15).then(|| draw.pick(&[Stage::Loaded, Stage::Serving, Stage::ShutDown])),
            storm,
            script: draw.script,
        }
    }

    /// Whether a runner must be gone before its successor can start.
    pub fn is_sequential(&self) -> bool {
        self.listens_from.is_some() || self.hosting.is_sequential()
    }

    /// What the app says of itself as it boots.
    pub fn app(&self) -> Box<Hosted> {
        let Config { capsules, gems, interests, .. } = self.config.clone();
        let policy = Policy { sidekiq: [7, 3, 0], ..Policy::default() };
        Box::new(Hosted { capsules, gems, interests, policy, ..Hosted::default() })
    }
}
