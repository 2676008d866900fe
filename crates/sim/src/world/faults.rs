//! What each happening of a scenario does to the world.

use std::time::Duration;

use posse_config::{Flow, Settings};
use posse_engine::Input;
use posse_job::Job;
use posse_job::due::Push;
use posse_protocol::{Moment, Moved, Pause, Put, RunnerId, Subject, Target};
use posse_store::{Additions, CANCELLATION_LASTS, Change, Limited, Origin, Transfer};
use posse_supervisor_core::Request;

use super::{Event, World};
use crate::batches::Plan;
use crate::ledger::PoolId;
use crate::redis::Keyspace;
use crate::scenario::Happening;
use crate::stage::Stage;
use crate::state::Pool;
use crate::time::{between, both_clocks, seconds};
use crate::work::{Jid, stamped};

impl World<'_> {
    pub fn happen(&mut self, happening: Happening) {
        let (now, host) = (self.now(), self.random.usize(..self.fleet.len()));
        let pool = self.random.choice(self.pools_on(host));
        match (happening, pool) {
            (Happening::Push(jobs, delay), _) => self.push(jobs, delay),
            (Happening::Batch(plan), _) => self.push_batch(plan),
            (Happening::Cancel(job), _) => self.cancel(&job),
            (Happening::Pause(target, lasts), _) => self.pause(target, lasts),
            (Happening::Limit(subject, count), _) => self.limit(subject, count),
            (Happening::Reconfigure(subject, flow), _) => self.reconfigure(subject, flow),
            (Happening::Reload, _) => self.reload(host),
            (Happening::Restart(wait), _) => {
                self.ask(host, Request::Quiet, false);
                self.later(wait, move |world| world.ask(host, Request::Stop, false));
            }

            (Happening::RunnerDies, Some(pool)) => {
                if let Some(runner) = self.strike_runner(pool) {
                    self.crash_runner(pool, runner, "SIGKILL");
                }
            }
            (happening @ (Happening::RunnerIsStopped | Happening::RunnerStalls), Some(pool)) => {
                if let Some(runner) = self.strike_runner(pool).and_then(|runner| self.runner(pool, runner)) {
                    runner.is_stopped |= matches!(happening, Happening::RunnerIsStopped);
                    runner.is_stalled = true;
                }
            }
            (Happening::PoolDies, Some(id)) => {
                self.disturb(host, Duration::ZERO);
                self.kill_pool(id);
            }
            (Happening::PoolFreezes(lasts), Some(id)) => {
                let pool = self.pools.get_mut(&id).unwrap();
                pool.record.was_frozen = true;
                pool.frozen_until = pool.frozen_until.max(now + lasts);
                self.agenda.add(now + lasts, Event::Input(id, Input::Tick));
                self.cut_off(Some(host), lasts);
            }
            (Happening::HostDies, _) => self.kill_host(host),
            (Happening::Partition(lasts), _) => {
                self.fleet[host].cut_until = self.fleet[host].cut_until.max(now + lasts);
                self.cut_off(Some(host), lasts);
            }
            (Happening::BadNetwork(lasts), _) => {
                self.network.bad_until = self.network.bad_until.max(now + lasts);
                self.cut_off(None, lasts);
            }

            (Happening::RedisIsFull(lasts), _) => {
                self.server.data().is_full = true;
                (0..self.fleet.len()).for_each(|host| self.disturb(host, lasts));
                self.later(lasts, |world| world.server.data().is_full = false);
            }
            (Happening::RedisIsCrowded(percent, lasts), _) => {
                self.server.data().percent_used = percent;
                self.later(lasts, |world| world.server.data().percent_used = 0);
            }
            (Happening::RedisForbids(set, lasts), _) => {
                self.server.data().forbidden.push(("ZADD".into(), set.into()));
                self.ledger.refused.insert(set);
                self.later(lasts, move |world| world.server.data().forbidden.retain(|(_, other)| other != set));
            }
            (Happening::RedisRestarts(down), _) => {
                let keyspace = self.server.keyspace().clone();
                self.restart_redis(keyspace, down);
                self.ledger.last_outage = self.ledger.last_outage.max(now + down);
                self.calm_at = self.calm_at.max(now + down);
            }
            (Happening::RedisRollsBack(Some(back)), _) => {
                let keyspace = self.server.keyspace().clone();
                self.later(back, move |world| world.roll_back(keyspace, now));
            }
            (Happening::RedisRollsBack(None), _) => self.roll_back(Keyspace::default(), Moment::default()),
            (Happening::RedisHangs(lasts), _) => {
                self.fleet
                    .iter_mut()
                    .for_each(|host| host.cut_until = host.cut_until.max(now + lasts + seconds(0.001)));
                self.cut_off(None, lasts);
                self.later(lasts, |world| world.roll_back(Keyspace::default(), Moment::default()));
            }
            _ => {}
        }
    }

    /// Does something after a while, which the calm waits for.
    pub fn later(&mut self, wait: Duration, act: impl FnOnce(&mut World<'_>) + 'static) {
        self.calm_at = self.calm_at.max(self.now() + wait);
        self.agenda.add(self.now() + wait, Event::Act(Box::new(act)));
    }

    /// Notes that a host, or every host, may rightly lose its lease.
    fn cut_off(&mut self, host: Option<usize>, lasts: Duration) {
        let until = self.now() + lasts;
        self.calm_at = self.calm_at.max(until);
        self.ledger.last_outage = self.ledger.last_outage.max(until);
        for (_, other) in self.fleet.iter_mut().enumerate().filter(|(index, _)| host.is_none_or(|host| host == *index))
        {
            other.troubled_until = other.troubled_until.max(until);
        }
    }

    /// Chooses a runner for a fault. If it has only one job, that job may rightly be blamed.
    fn strike_runner(&mut self, pool: PoolId) -> Option<RunnerId> {
        let runners = self.pools[&pool].runners.iter();
        let (id, runner) =
            self.random.choice(Vec::from_iter(runners.filter(|(_, runner)| runner.stage >= Stage::Serving)))?;
        runner.runs().for_each(|run| self.ledger.struck(run));
        Some(*id)
    }

    fn push(&mut self, jobs: Vec<Job>, delay: Option<Duration>) {
        let now = both_clocks(self.now()).time;
        let transfer = |job: &Job| {
            let job = stamped(job, now, delay.is_none());
            let push = match delay {
                Some(delay) => Push::At(now + delay, job),
                None => Push::Now(job.queue(), job),
            };
            Transfer { from: Origin::New, to: Put::push(push, now) }
        };
        let transfers: Vec<_> = jobs.iter().map(transfer).collect();
        self.ledger.expect(&jobs);
        let ((caller, mut store), pushed_at) = (self.connect(None, None), self.now());
        self.spawn(caller, async move {
            let results = store.transfer(&transfers).await.unwrap_or_default();
            move |world: &mut World<'_>| {
                for moved in results {
                    if let Moved::Duplicate(owner) = moved {
                        world.ledger.twin_dropped(pushed_at, Jid::named(&owner));
                    }
                }
            }
        });
    }

    fn push_batch(&mut self, plan: Plan) {
        let mut additions = Additions { id: plan.bid.clone(), ..Additions::default() };
        let ((caller, mut store), sent_at) = (self.connect(None, None), self.now());
        plan.add_to(&mut additions, None, both_clocks(sent_at).time);
        self.spawn(caller, async move {
            _ = store.add_to_batches(&additions).await.map(Result::unwrap);
            move |world: &mut World<'_>| world.batches.push((plan, sent_at..world.now()))
        });
    }

    fn limit(&mut self, subject: Subject, count: Option<u32>) {
        let (caller, mut store) = self.connect(None, None);
        self.spawn(caller, async move {
            _ = store.control(&[Change::Concurrency(Limited::All(subject), count)]).await;
            |_: &mut World<'_>| {}
        });
    }

    fn reconfigure(&mut self, subject: Subject, flow: Flow) {
        let mut settings = Settings::clone(&self.scenario.config.settings);
        match subject {
            Subject::Class(class) => settings.workers.entry(class.to_string()).or_default().flow = flow,
            Subject::Queue(queue) => _ = settings.queues.insert(queue, flow),
        }
        self.scenario.config.settings = settings.into();
        self.ledger.reconfigure(self.scenario.config.settings.clone());
        self.revision += 1;
        (0..self.fleet.len()).for_each(|host| self.reload(host));
        self.calm_at = self.calm_at.max(self.now() + self.scenario.boot + self.scenario.hooks);
    }

    fn cancel(&mut self, job: &Job) {
        let (jid, name, (caller, mut store)) = (Jid::of_job(job), job.jid().into_owned(), self.connect(None, None));
        self.ledger.cancellations.insert(jid, Moment::NEVER);
        self.spawn(caller, async move {
            let result = store.ask_to_cancel(&[name], CANCELLATION_LASTS).await;
            move |world: &mut World<'_>| {
                let now = world.now();
                world.ledger.cancellations.extend(result.is_ok().then_some((jid, now)));
            }
        });
    }

    /// One with no end is lifted after the storm.
    fn pause(&mut self, target: Target, lasts: Option<Duration>) {
        let (now, (caller, mut store)) = (self.now(), self.connect(None, None));
        let pause = Pause { target: target.clone(), until: lasts.map(|lasts| both_clocks(now + lasts).time) };
        self.ledger.pauses.retain(|(other, _)| *other != target);
        self.calm_at = self.calm_at.max(now + lasts.unwrap_or_default() + self.scenario.skew);
        self.spawn(caller, async move {
            let result = store.control(&[Change::Pause(pause)]).await;
            move |world: &mut World<'_>| {
                world.ledger.pauses.retain(|(other, _)| *other != target);
                let during = world.now()..lasts.map_or(Moment::NEVER, |lasts| now + lasts);
                world.ledger.pauses.extend(result.is_ok().then_some((target, during)));
            }
        });
    }

    pub fn resume_all(&mut self) {
        let paused = self.scenario.script.iter().filter_map(|(_, happening)| match happening {
            Happening::Pause(target, _) => Some(Change::Resume(target.clone())),
            _ => None,
        });
        let (changes, (caller, mut store)) = (Vec::from_iter(paused), self.connect(None, None));
        self.ledger.pauses.clear();
        self.spawn(caller, async move {
            store.control(&changes).await.unwrap();
            |_: &mut World<'_>| {}
        });
    }

    fn roll_back(&mut self, keyspace: Keyspace, to: Moment) {
        // A frozen pool may have a reply waiting, by which it will learn that it has let go of a job.
        let has_reply = |pool: &Pool| pool.waiting.iter().any(|input| matches!(input, Input::Response(Ok(_))));
        let pools = self.pools.iter().filter(|(_, pool)| !has_reply(pool));
        let known = pools.flat_map(|(id, pool)| pool.engine.held().map(move |job| (*id, job)));
        let known: Vec<_> = known.filter_map(|(id, job)| Some((id, Jid::of(job.as_str().as_bytes())?))).collect();
        self.ledger.rolling_back(to..self.now(), &known);
        let down = between(&mut self.random, 0.001..5.0);
        self.restart_redis(keyspace, down);
        self.cut_off(None, down);
    }

    fn restart_redis(&mut self, keyspace: Keyspace, down: Duration) {
        self.network.down_until = self.network.down_until.max(self.now() + down);
        self.close_connections();
        self.server.restart(keyspace);
        self.announce_changes(0);
    }
}
