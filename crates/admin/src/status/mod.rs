//! What `posse status` finds. Its fields are the keys of `--json`.

mod concerns;
mod daemons;
mod fair_order;
mod keys;

use std::collections::{BTreeMap, BTreeSet};

use posse_catalog::QueueName;
use posse_config::{Limits, Settings};
use posse_job::{Job, Timestamp};
use posse_protocol::{Part, Set, Subject, Target};
use posse_store::{Error, Overview, QueueState, Store};
use serde::Serialize;

pub use self::concerns::{BEHIND, Concern};
pub use self::daemons::Daemon;
pub use self::keys::{Rule, WaitingKey};
use crate::KeyPaths;

#[derive(Serialize)]
pub struct Report {
    pub queues: Vec<Queue>,
    pub processes: Vec<Process>,
    /// Those that have been reloaded, or have a pool that is down or keeps crashing.
    pub daemons: Vec<Daemon>,
    /// The oldest first.
    pub running: Vec<Running>,
    pub pauses: Vec<Pause>,
    /// Each class that is limited, or has jobs in a waitlist.
    pub held_back: Vec<HeldBack>,
    /// The jobs that have left their queue and cannot start yet.
    pub waiting: Vec<Waiting>,
    pub keys: Vec<WaitingKey>,
    pub rules: Vec<Rule>,
    pub scheduled: usize,
    pub retry: usize,
    pub dead: usize,
    pub warnings: Vec<String>,
    /// How many of those, at their start, are of queues that nothing listens to.
    #[serde(skip)]
    unheard: usize,
}

#[derive(Serialize)]
pub struct Queue {
    pub name: QueueName,
    pub size: usize,
    /// In its waitlists and lanes, and not counted in `size`.
    pub waiting: usize,
    /// Those of both that more threads could start now.
    pub runnable: usize,
    /// As of each process's last beat.
    pub running: usize,
    pub paused: bool,
    /// The wait of its oldest job whose class or key is not paused, and of its oldest job of all.
    pub latency_s: f64,
    pub oldest_s: f64,
    /// Whether those two are from a sample of its lanes, and so may be too low.
    pub latency_sampled: bool,
    /// Runs a second, over the last minute.
    pub rate: f64,
    pub listeners: usize,
    /// The commonest first.
    pub classes: Vec<Share>,
}

#[derive(Serialize)]
pub struct Share {
    pub class: String,
    /// From 0 to 1, and an estimate for a long queue.
    pub share: f64,
}

#[derive(Serialize)]
pub struct Process {
    pub identity: String,
    pub kind: &'static str,
    pub quiet: bool,
    /// Why a pool cannot take jobs, in words that follow its name.
    pub trouble: Option<String>,
    pub busy: usize,
    pub concurrency: usize,
    pub rss_bytes: usize,
    pub silent_s: f64,
    pub queues: Vec<QueueName>,
}

#[derive(Serialize)]
pub struct Running {
    pub jid: String,
    pub class: String,
    pub queue: String,
    pub age_s: f64,
    pub process: String,
}

#[derive(Serialize)]
pub struct Pause {
    /// `queue`, `class`, `where` or `key`.
    pub kind: &'static str,
    pub name: String,
    /// For a key that is paused only in one class or queue: that kind, and its name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub within: Option<(&'static str, String)>,
    pub remaining_s: Option<f64>,
}

#[derive(Serialize)]
pub struct HeldBack {
    pub class: String,
    #[serde(flatten)]
    pub limits: Limits,
    pub waiting: usize,
}

#[derive(Serialize)]
pub struct Waiting {
    pub class: String,
    pub queue: QueueName,
    pub reason: &'static str,
    pub jobs: usize,
}

impl Report {
    /// With the classes of this queue alone.
    pub async fn of_queue(store: &mut Store, settings: &Settings, name: QueueName) -> Result<Self, Error> {
        let overview = store.overview([name.clone()].into(), &settings.router.catalog).await?;
        let mut report = Self::of(store, settings, &overview, 0).await?;
        let state = overview.queues.iter().find(|state| state.name == name);
        if let Some((queue, state)) = report.queues.iter_mut().find(|queue| queue.name == name).zip(state) {
            queue.classes = shares(store, state, &overview).await?;
        }
        Ok(report)
    }

    pub fn worst_queues(&self) -> Vec<&Queue> {
        let mut queues = Vec::from_iter(&self.queues);
        queues.sort_by(|a, b| a.worse_first(b));
        queues
    }

    /// Classes are found for only the `sampled` worst queues.
    pub async fn gather(
        store: &mut Store,
        settings: &Settings,
        unregistered: BTreeSet<QueueName>,
        sampled: usize,
    ) -> Result<Self, Error> {
        let overview = store.overview(unregistered, &settings.router.catalog).await?;
        Self::of(store, settings, &overview, sampled).await
    }

    async fn of(store: &mut Store, settings: &Settings, overview: &Overview, sampled: usize) -> Result<Self, Error> {
        let demands = store.demands(overview, &settings.router.catalog).await?;
        let age = |since| Timestamp::now().since(since).as_secs_f64();
        let unheard =
            Vec::from_iter(overview.queues.iter().filter(|queue| queue.is_unheard()).map(QueueState::unheard_warning));
        let mut report = Self {
            queues: Vec::new(),
            processes: Vec::new(),
            daemons: store.daemons().await?.into_iter().map(Daemon::new).collect(),
            running: Vec::new(),
            pauses: overview.controls.paused(Timestamp::now()).map(Pause::from).collect(),
            held_back: HeldBack::all(overview),
            waiting: Waiting::all(overview),
            keys: WaitingKey::busiest(overview, &KeyPaths::new(overview, settings), &settings.router.catalog),
            rules: Rule::all(overview),
            scheduled: overview.size_of(Set::Schedule),
            retry: overview.size_of(Set::Retry),
            dead: overview.size_of(Set::Dead),
            unheard: unheard.len(),
            warnings: unheard,
        };
        report
            .warnings
            .extend(overview.queues.iter().filter(|queue| queue.is_stranded()).map(QueueState::stranded_warning));
        let rates = store.queue_rates().await?;
        report.queues.extend(overview.queues.iter().map(|queue| Queue {
            name: queue.name.clone(),
            size: queue.size,
            waiting: queue.waiting,
            runnable: demands.get(&queue.name).map_or(0, |demand| demand.runnable),
            running: demands.get(&queue.name).map_or(0, |demand| demand.running),
            paused: queue.is_paused,
            latency_s: queue.latency.as_secs_f64(),
            oldest_s: queue.oldest.as_secs_f64(),
            latency_sampled: queue.is_sampled,
            rate: rates.get(&queue.name).copied().unwrap_or(0.0),
            listeners: queue.listeners,
            classes: Vec::new(),
        }));
        let mut order = Vec::from_iter(0..report.queues.len());
        order.sort_by(|a, b| report.queues[*a].worse_first(&report.queues[*b]));
        for index in order.into_iter().take(sampled) {
            report.queues[index].classes = shares(store, &overview.queues[index], overview).await?;
        }
        if overview.processes.iter().any(|process| process.has_limit_fetch) {
            for queue in overview.queues.iter().filter(|queue| queue.total() > 0) {
                report.warnings.extend(match store.limit_fetch_limits(&queue.name).await?.concurrency {
                    Some(0) => Some(format!(
                        "sidekiq-limit_fetch has paused the queue {}; resume it with that gem",
                        queue.name
                    )),
                    most => most
                        .map(|most| format!("sidekiq-limit_fetch limits the queue {} to {most} at once", queue.name)),
                });
            }
        }
        report.warnings.extend(fair_order::warnings(store, overview).await?);
        let mistyped = |key| format!("the key {key} has the wrong type, so nothing can use it; rename or delete it");
        report.warnings.extend(overview.mistyped.iter().map(mistyped));
        let of_apps: BTreeSet<_> = overview.processes.iter().flat_map(|process| &process.warnings).collect();
        report.warnings.extend(of_apps.into_iter().cloned());
        for process in &overview.processes {
            report.running.extend(store.running(process).await?.into_iter().map(|running| Running {
                jid: running.job.jid().into_owned(),
                class: running.job.class().into_owned(),
                queue: running.queue,
                age_s: age(running.since),
                process: process.identity.clone(),
            }));
            report.processes.push(Process {
                kind: if process.is_posse() { "posse" } else { "sidekiq" },
                identity: process.identity.clone(),
                quiet: process.is_quiet,
                trouble: process.trouble.clone(),
                busy: process.busy,
                concurrency: process.concurrency,
                rss_bytes: process.rss_kib.saturating_mul(1024),
                silent_s: age(process.beat),
                queues: process.queues.clone(),
            });
        }
        report.running.sort_by(|a, b| b.age_s.total_cmp(&a.age_s));
        Ok(report)
    }
}

impl From<&posse_protocol::Pause> for Pause {
    fn from(pause: &posse_protocol::Pause) -> Self {
        let (kind, name) = pause.target.parts();
        let within = match &pause.target {
            Target::Key(_, Some(subject)) => Some((subject.parts().0, subject.parts().1.into())),
            _ => None,
        };
        Self { kind, name, within, remaining_s: pause.until.map(|until| until.since(Timestamp::now()).as_secs_f64()) }
    }
}

impl HeldBack {
    fn all(overview: &Overview) -> Vec<Self> {
        let (limits, mut waiting) = (overview.limits(), BTreeMap::<&str, usize>::new());
        let has_limits = |class: &str| limits.get(class).is_some_and(|limits| !limits.is_none());
        for (list, size, _) in overview.held_back().filter(|(list, ..)| !list.is_shared()) {
            *waiting.entry(&list.class).or_default() += size;
        }
        let is_changed =
            |class: &str| overview.controls.overrides.contains_key(&(Subject::Class(class.into()), Part::All));
        let limited = limits.keys().map(String::as_str).filter(|class| has_limits(class) || is_changed(class));
        let classes: BTreeSet<_> = limited.chain(waiting.keys().copied()).collect();
        let one = |class: &str| Self {
            class: class.to_owned(),
            limits: limits.get(class).copied().unwrap_or_default(),
            waiting: waiting.get(class).copied().unwrap_or_default(),
        };
        classes.into_iter().map(one).collect()
    }
}

impl Waiting {
    fn all(overview: &Overview) -> Vec<Self> {
        let mut counts = BTreeMap::<_, usize>::new();
        for (list, size, reason) in overview.held_back() {
            *counts.entry((list.class.to_string(), list.queue.clone(), reason)).or_default() += size;
        }
        for waiting in &overview.in_pools {
            let class = Job::parse(waiting.payload.as_bytes()).map(|job| job.label().0);
            *counts.entry((class.unwrap_or_default(), waiting.queue.clone(), waiting.awaits.name())).or_default() += 1;
        }
        counts.into_iter().map(|((class, queue, reason), jobs)| Self { class, queue, reason, jobs }).collect()
    }
}

impl Queue {
    pub fn total(&self) -> usize {
        self.size + self.waiting
    }

    /// Seconds until it would be empty at its present rate, if nothing more came.
    pub fn drains_in(&self) -> Option<f64> {
        (self.total() > 0 && self.rate > 0.0).then(|| self.total() as f64 / self.rate)
    }

    fn worse_first(&self, other: &Self) -> std::cmp::Ordering {
        let badness = |queue: &Self| {
            (
                queue.total() > 0,
                queue.listeners == 0 && queue.total() > 0,
                queue.latency_s as u64,
                queue.total(),
                queue.rate as u64,
            )
        };
        badness(other).cmp(&badness(self))
    }
}

async fn shares(store: &mut Store, queue: &QueueState, overview: &Overview) -> Result<Vec<Share>, Error> {
    let counts = store.classes_in(queue, overview).await?;
    let share = |(class, count): (String, f64)| Share {
        class,
        share: (count / queue.total() as f64 * 1000.0).round() / 1000.0,
    };
    let mut classes: Vec<_> = counts.into_iter().map(share).collect();
    classes.sort_by(|a, b| b.share.total_cmp(&a.share).then_with(|| a.class.cmp(&b.class)));
    Ok(classes)
}

impl Process {
    pub fn is_silent(&self) -> bool {
        self.silent_s > posse_store::Process::LONGEST_SILENCE.as_secs_f64()
    }
}
