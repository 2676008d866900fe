//! Keys with deep backlogs, unequal jobs and unequal weights share a fleet, while faults strike and newcomers arrive.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use posse_config::{Flow, Settings};
use posse_job::key::KeyId;
use posse_protocol::Moment;
use posse_protocol::hosted::Capsule;

use crate::ledger::Ledger;
use crate::redis::Scripts;
use crate::scenario::{Happening, Scenario};
use crate::seeds::{chosen_seed, defaults};
use crate::time::{between, seconds};
use crate::work::{Behaviour, FAIR, Work};
use crate::world::{Options, World};

/// How long the backlogs are meant to last, in seconds.
const SPAN: f64 = 600.0;
const NEWCOMERS: RangeInclusive<u8> = 100..=119;

struct Contest {
    scenario: Scenario,
    weights: BTreeMap<u8, f64>,
    threads: usize,
}

impl Contest {
    /// The fleet, the faults and the operations are those of an ordinary scenario.
    fn new(random: &mut Rng, defaults: &Settings) -> Self {
        let mut scenario = Scenario::new(random.fork(), defaults);
        let (queue, concurrency) = (scenario.queues[0].clone(), random.usize(2..=4));
        let weights: BTreeMap<_, _> =
            (1..=random.u8(2..=4)).map(|tenant| (tenant, [0.5, 1.0, 1.0, 3.0][random.usize(..4)])).collect();
        let weigh =
            |(tenant, weight): (&u8, &f64)| (KeyId::of(&tenant.to_string()), weight.to_string().parse().unwrap());
        let flow =
            Flow { fair_by: "meta.user".parse().ok(), weights: weights.iter().map(weigh).collect(), ..Flow::default() };
        let mut settings = defaults.clone();
        match random.bool() {
            true => settings.workers.entry(FAIR.into()).or_default().flow = flow,
            false => _ = settings.queues.insert(queue.clone(), flow),
        }
        scenario.config.settings = Arc::new(settings);
        Arc::make_mut(&mut scenario.config.settings).concurrency = posse_config::Concurrency::Unset;
        scenario.config.capsules = vec![Capsule { name: String::new(), queues: vec![(queue.clone(), 1)], concurrency }];
        scenario.config.kinds.truncate(1);
        scenario.config.gems = Default::default();
        scenario.hosting = Default::default();
        scenario.has_cron = false;
        scenario.config.byte_budget = posse_engine::Config::BYTE_BUDGET;
        scenario.storm = scenario.storm.max(seconds(SPAN));
        // A Redis that loses everything leaves nothing to share, and one that is short of memory suspends fair order.
        scenario.script.retain(|(_, happening)| {
            !matches!(
                happening,
                Happening::Push(..)
                    | Happening::Batch(_)
                    | Happening::Cancel(_)
                    | Happening::Pause(..)
                    | Happening::Limit(..)
                    | Happening::RedisIsFull(_)
                    | Happening::RedisIsCrowded(..)
                    | Happening::Reconfigure(..)
                    | Happening::RedisRollsBack(None)
                    | Happening::RedisHangs(_)
            )
        });
        scenario.script.iter_mut().for_each(|(at, _)| *at += seconds(5.0));

        let (threads, mut number) = (scenario.hosts * concurrency, 0);
        let mut job = |tenant, lasts| {
            number += 1;
            Work { behaviour: Behaviour::Succeeds, lasts, tenant }.job(number, FAIR, &queue)
        };
        for (tenant, weight) in &weights {
            let (due, usual) =
                (SPAN * threads as f64 * weight / weights.values().sum::<f64>(), between(random, 0.5..8.0));
            let count = (due / usual.as_secs_f64()) as usize;
            let jobs = (0..count).map(|_| job(*tenant, usual.mul_f64(0.5 + random.f64()))).collect();
            scenario.script.push((Duration::ZERO, Happening::Push(jobs, None)));
        }
        for tenant in NEWCOMERS {
            scenario
                .script
                .push((seconds(SPAN * random.f64()), Happening::Push(vec![job(tenant, seconds(0.1))], None)));
        }
        Self { scenario, weights, threads }
    }
}

/// Each key's thread time over its due, up to the moment when the first backlog ran out.
fn shares(ledger: &Ledger, weights: &BTreeMap<u8, f64>) -> Vec<f64> {
    let runs = |tenant: u8| ledger.history.iter().filter(move |(run, _)| ledger.jobs[&run.jid].work.tenant == tenant);
    let last_start = |tenant: &u8| runs(*tenant).map(|(run, _)| run.began).max().unwrap();
    let until = weights.keys().map(last_start).min().unwrap();
    let time =
        |tenant: &u8| runs(*tenant).map(|(run, ended)| (until.min(*ended) - until.min(run.began)).as_secs_f64()).sum();
    let times: Vec<f64> = weights.keys().map(time).collect();
    let unit = times.iter().sum::<f64>() / weights.values().sum::<f64>();
    times.iter().zip(weights.values()).map(|(time, weight)| time / weight / unit).collect()
}

/// The most jobs that were taken from other lanes while a newcomer's was in its own.
fn longest_wait(ledger: &Ledger) -> usize {
    let stays = |arrivals: &[(Moment, bytes::Bytes)]| {
        let in_lane = arrivals.windows(2).filter(|pair| pair[0].1.starts_with(b"posse:2:lane:"));
        Vec::from_iter(in_lane.map(|pair| pair[0].0..pair[1].0))
    };
    let (new, old): (Vec<_>, Vec<_>) = ledger.jobs.values().partition(|entry| NEWCOMERS.contains(&entry.work.tenant));
    let takes: Vec<_> = old.iter().flat_map(|entry| stays(&entry.arrivals)).map(|stay| stay.end).collect();
    let waits =
        new.iter().filter(|entry| !entry.was_rolled_back).filter_map(|entry| stays(&entry.arrivals).into_iter().next());
    waits.map(|stay| takes.iter().filter(|at| stay.start < **at && **at < stay.end).count()).max().unwrap_or(0)
}

fn run(count: usize) {
    let (defaults, mut scripts, mut worst) = (defaults(), Scripts::new().unwrap(), (0.0_f64, 0));
    let chosen = chosen_seed("POSSE_SIM_SEED");
    let first = chosen.or(chosen_seed("POSSE_SIM_FIRST")).unwrap_or(1);
    for seed in (first..).take(if chosen.is_some() { 1 } else { count }) {
        let mut random = Rng::with_seed(seed);
        let Contest { scenario, weights, threads } = Contest::new(&mut random, &defaults);
        let mut world =
            World::of(scenario, random, &mut scripts, Options { is_verbose: chosen.is_some(), is_traced: false });
        world.run();
        let (shares, wait) = (shares(&world.ledger, &weights), longest_wait(&world.ledger));
        let error = shares.iter().map(|share| (share - 1.0).abs()).fold(0.0, f64::max);
        assert!(error < 0.1, "seed {seed}: keys with weights {weights:?} got {shares:?} of their due");
        // A key that was behind when the newcomer came may first catch up.
        assert!(wait <= 2 * threads, "seed {seed}: {wait} jobs went before a newcomer's, on {threads} threads");
        worst = (worst.0.max(error), worst.1.max(wait));
    }
    println!("shares were within {:.1}%, and at most {} jobs went before a newcomer's", worst.0 * 100.0, worst.1);
}

#[test]
fn busy_keys_share_thread_time_by_weight_and_no_newcomer_starves() {
    run(12);
}

#[test]
#[ignore = "script/soak runs it"]
fn busy_keys_share_thread_time_in_many_more_seeds() {
    run(100);
}
