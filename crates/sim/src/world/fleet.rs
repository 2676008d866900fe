//! Each host's supervisor, and the chores that run beside its pool.

use std::time::Duration;

use posse_engine::cron::reckon;
use posse_engine::{Command, Input};
use posse_job::Timestamp;
use posse_protocol::{Identity, Moment, Place, Set};
use posse_store::{Death, Origin, Transfer};

use super::{Event, World};
use crate::ledger::PoolId;
use crate::redis::Value;
use crate::time::{between, seconds};
use crate::work::{Behaviour, PLAIN, Work, stamped};

#[derive(Default)]
pub struct Host {
    /// The pool that it wants, which may still be loading the app. It is `None` while the daemon is not to run.
    pub wanted: Option<PoolId>,
    pub cut_until: Moment,
    /// Until when it has had a reason to miss beats.
    pub troubled_until: Moment,
    /// How many seconds its clock is ahead of Redis's.
    pub skew: f64,
    next_tick: Option<Timestamp>,
}

impl Host {
    pub fn with_skew(skew: f64) -> Self {
        Self { skew, ..Self::default() }
    }
}

impl World<'_> {
    /// Starts a pool after this delay. Any that is there works until the new one is ready.
    pub fn start_pool(&mut self, host: usize, delay: Duration) {
        self.last_pool.0 += 1;
        self.fleet[host].wanted = Some(self.last_pool);
        self.agenda.add(self.now() + delay + self.scenario.boot, Event::Loaded(host, self.last_pool));
    }

    pub fn pools_on(&self, host: usize) -> Vec<PoolId> {
        self.pools.iter().filter(|(_, pool)| pool.host == host).map(|(id, _)| *id).collect()
    }

    pub fn command_host(&mut self, host: usize, command: Command) {
        self.fleet[host].wanted = None;
        self.pools_on(host).into_iter().for_each(|pool| self.command(pool, command));
    }

    fn command(&mut self, id: PoolId, command: Command) {
        let Some(pool) = self.pools.get_mut(&id) else { return };
        pool.record.was_commanded = true;
        if command == Command::Stop {
            pool.record.stopped_at.get_or_insert(self.clock.get());
        }
        self.agenda.add(self.now(), Event::Input(id, Input::Command(command)));
    }

    pub fn pool_ready(&mut self, id: PoolId) {
        let older = self.pools_on(self.pools[&id].host).into_iter().filter(|other| *other < id);
        older.for_each(|other| self.command(other, Command::Retire));
    }

    pub fn pool_exited(&mut self, host: usize, id: PoolId, identity: Identity, death: Death<'static>) {
        let (caller, mut store) = self.connect(Some(host), None);
        self.spawn(caller, async move {
            _ = store.recover(&identity, death).await;
            |_: &mut World<'_>| {}
        });
        if self.fleet[host].wanted == Some(id) {
            self.start_pool(host, seconds(0.1));
        }
    }

    pub fn kill_host(&mut self, host: usize) {
        self.ledger.losses += 1;
        self.pools_on(host).into_iter().for_each(|pool| _ = self.remove_pool(pool));
        if self.fleet[host].wanted.is_some() {
            let down = between(&mut self.random, 1.0..100.0);
            self.start_pool(host, down);
        }
    }

    /// What a pool's driver and chores do each second.
    pub fn do_chores(&mut self, id: PoolId) {
        let now = self.now();
        let Some(pool) = self.pools.get_mut(&id).filter(|pool| now >= pool.frozen_until) else { return };
        let (host, is_working) = (pool.host, pool.is_ready && !pool.is_quiet);
        let is_weighed = self.scenario.config.settings.memory_limit.is_some();
        let samples = pool.runners.iter_mut().map(|(id, runner)| (*id, runner.sample(now)));
        for (runner, sample) in Vec::from_iter(samples.filter(|(_, sample)| is_weighed || sample.is_stopped)) {
            self.tell(id, Input::Sample(runner, sample));
        }
        if self.scenario.config.settings.concurrency.least().is_some() {
            // Ruby's lock is busy for 20 seconds, and then idle for 10.
            let seconds = now.0 / 1_000_000;
            let cpu = Duration::from_secs(seconds / 30 * 20 + (seconds % 30).min(20));
            let runners = Vec::from_iter(self.pools.get(&id).into_iter().flat_map(|pool| pool.runners.keys().copied()));
            runners.into_iter().for_each(|runner| self.tell(id, Input::Computed(runner, cpu)));
        }
        if is_working && self.has_due_jobs(host) {
            self.see_to_due_jobs(host, id);
        }
        if is_working && self.scenario.has_cron && now < self.calm_at {
            self.enqueue_ticks(host, id);
        }
    }

    fn has_due_jobs(&self, host: usize) -> bool {
        let (keyspace, now) = (self.server.keyspace(), self.clocks_of(host).time.as_secs_f64());
        let is_due = |set: Set| matches!(keyspace.values.get(set.key().as_bytes()), Some(Value::Sorted(jobs)) if jobs[0].0 <= now);
        is_due(Set::Retry) || is_due(Set::Schedule)
    }

    fn see_to_due_jobs(&mut self, host: usize, id: PoolId) {
        if self.scenario.has_client_middleware {
            return self.tell(id, Input::Due);
        }
        let (caller, mut store) = self.connect(Some(host), Some(id));
        let settings = self.scenario.config.settings.clone();
        self.spawn(caller, async move {
            _ = store.enqueue_due_jobs(&settings).await;
            |_: &mut World<'_>| {}
        });
    }

    /// Each host makes its own job for a tick, and all of them have the tick's number.
    fn enqueue_ticks(&mut self, host: usize, id: PoolId) {
        let now = self.clocks_of(host).time;
        if self.fleet[host].next_tick.is_some_and(|tick| tick > now) {
            return;
        }
        let cron: posse_config::Cron = "*/10 * * * * * UTC".parse().unwrap();
        let reckoning = reckon(&cron, self.fleet[host].next_tick.or(cron.after(now)).unwrap(), now);
        self.fleet[host].next_tick = reckoning.next;
        for tick in reckoning.ticks {
            let (work, queue) = (
                Work { behaviour: Behaviour::Succeeds, lasts: seconds(0.1), tenant: 0 },
                self.scenario.queues[0].clone(),
            );
            let job = work.job(self.random.u64(1 << 32..), PLAIN, &queue).edit().set("tick", tick.as_micros()).finish();
            let job = stamped(&job, now, true);
            let transfer = Transfer { from: Origin::Tick("tick".into(), tick), to: Place::Back(queue).with(job) };
            let (caller, mut store) = self.connect(Some(host), Some(id));
            self.spawn(caller, async move {
                _ = store.transfer(&[transfer]).await;
                |_: &mut World<'_>| {}
            });
        }
    }
}
