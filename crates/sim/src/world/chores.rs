//! What a pool's driver does by the clock, and the chores that run beside it.

use std::time::Duration;

use posse_engine::Input;
use posse_engine::cron::reckon;
use posse_protocol::{Place, Set};
use posse_store::{Origin, Transfer};

use super::World;
use crate::ledger::PoolId;
use crate::redis::Value;
use crate::time::seconds;
use crate::work::{Behaviour, PLAIN, Work, stamped};

impl World<'_> {
    /// What a pool's driver and chores do each second.
    pub fn do_chores(&mut self, id: PoolId) {
        let now = self.now();
        if self.pools.get(&id).is_some_and(|pool| now >= pool.frozen_until) {
            self.measure_memory(id);
            self.send_report(id);
        }
        let Some(pool) = self.pools.get_mut(&id).filter(|pool| now >= pool.frozen_until) else { return };
        let (host, is_working) = (pool.host, pool.is_ready && !pool.is_quiet);
        // Samples are left out where they could change nothing, which makes a run far quicker.
        let is_weighed = self.scenario.config.settings.memory_limit.is_some() || pool.engine.trouble().is_some();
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
