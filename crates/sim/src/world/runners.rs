//! The processes of a pool's runners: their launch, the messages to and from them, and their end.

use std::time::Duration;

use posse_engine::Input;
use posse_job::Job;
use posse_protocol::plan::Role;
use posse_protocol::runner::{Event as Said, Kind, Order};
use posse_protocol::{Moment, RunnerId};

use super::{Event, HOP, World};
use crate::hosting::Code;
use crate::ledger::{End, PoolId};
use crate::runner::{Death, Message, Origin, Runner, Surroundings};
use crate::time::{between, both_clocks};

impl World<'_> {
    pub fn launch(&mut self, pool_id: PoolId, id: RunnerId, kind: Kind) {
        let (now, pool) = (self.now(), &self.pools[&pool_id]);
        let mold = self.mold_for(&pool.plan).map(|mold| mold.code);
        let (origin, code) = match (kind, pool.plan.role) {
            (Kind::Native, _) => (Origin::Loaded, Code::Good),
            (_, Role::KeepMold) => (Origin::Mold, self.fleet[pool.host].code),
            _ if pool.plan.mold.is_some() => (Origin::Forked, mold.unwrap_or_default()),
            _ => (Origin::Loaded, self.fleet[pool.host].code),
        };
        // Each later pool loads a little more slowly, so that a start or a reload has a middle.
        let load = self.scenario.boot.mul_f64(1.0 + 0.1 * pool.plan.number as f64);
        let loaded_at = match code {
            _ if kind == Kind::Native || origin == Origin::Forked => now + 100 * HOP,
            Code::HangsLoading => Moment::NEVER,
            Code::Slow => now + 3 * load,
            _ => now + load,
        };
        let mut runner = Runner::new(kind, origin, code, loaded_at);
        let peers = self.pools_of(pool.daemon).filter(|other| other.plan.number == pool.plan.number);
        let has_twin = peers.flat_map(|other| other.runners.values()).any(|twin| twin.kind == kind && !twin.is_killed);
        runner.meets_twin = kind == Kind::Ruby && self.scenario.hosting.refuses_twins && has_twin;

        let pool = self.pools.get_mut(&pool_id).unwrap();
        pool.record.has_quieting_runner |= code == Code::QuietsItself;
        pool.record.was_slow |= matches!(code, Code::Slow | Code::HangsLoading | Code::HangsStarting);
        pool.runners.insert(id, runner);
        match origin == Origin::Forked && mold.is_none() {
            true => self.crash_runner(pool_id, id, "a failure to start"),
            false => self.wake_runner(pool_id, id, loaded_at),
        }
    }

    pub fn send_to(&mut self, pool: PoolId, id: RunnerId, message: Message) {
        let kind = self.runner(pool, id).expect("only a runner that is there is told anything").kind;
        if matches!(message, Message::Order(Order::Start { .. })) && kind == Kind::Ruby {
            self.check_startup(&self.pools[&pool]);
        }
        self.runner(pool, id).unwrap().inbox.push_back(message);
        self.wake_runner(pool, id, self.now() + HOP);
    }

    fn wake_runner(&mut self, pool: PoolId, id: RunnerId, at: Moment) {
        if let Some(runner) = self.runner(pool, id).filter(|runner| at < runner.wake_at) {
            runner.wake_at = at;
            self.agenda.add(at, Event::Runner(pool, id));
        }
    }

    pub fn advance_runner(&mut self, pool: PoolId, id: RunnerId) {
        let now = self.now();
        let runner = self.pools.get_mut(&pool).and_then(|pool| pool.runners.get_mut(&id));
        let Some(runner) = runner.filter(|runner| runner.wake_at <= now) else { return };
        runner.wake_at = Moment::NEVER;
        let (time, mut has_pushed) = (both_clocks(now).time, false);
        let schedule = &mut |job: Job, wait| {
            let script = "return redis.pcall('ZADD', 'schedule', ARGV[1], ARGV[2])";
            let words = [script.into(), "0".into(), (time + wait).as_secs_f64().to_string().into(), job.to_bytes()];
            let is_open = now >= self.network.down_until && !self.server.data().is_full;
            let is_taken = is_open && self.server.run(time.as_micros(), "EVAL", &words, None).is_ok();
            has_pushed |= is_taken;
            is_taken
        };
        let (scenario, ledger) = (&self.scenario, &mut self.ledger);
        let death = runner.advance(&mut Surroundings { now, pool, scenario, ledger, schedule });
        let next = runner.next_moment(now);
        if !runner.outbox.is_empty() {
            self.agenda.add(now + HOP, Event::Report(pool, id));
        }
        if has_pushed {
            self.announce_changes(0);
        }
        match death {
            None => self.wake_runner(pool, id, next),
            Some(Death::Exit) => self.end_runner(pool, id, "exit status 0"),
            Some(Death::Crash) => self.crash_runner(pool, id, "SIGSEGV"),
            Some(Death::HostCrash) => self.kill_host(self.pools[&pool].host),
        }
    }

    pub fn crash_runner(&mut self, pool: PoolId, id: RunnerId, how: &str) {
        self.runner(pool, id).unwrap().has_crashed = true;
        self.disturb(self.pools[&pool].host, Duration::ZERO);
        self.end_runner(pool, id, how);
    }

    pub fn end_runner(&mut self, pool: PoolId, id: RunnerId, how: &str) {
        let Some(runner) = self.runner(pool, id).filter(|runner| !runner.is_killed) else { return };
        runner.is_killed = true;
        let runs: Vec<_> = runner.runs().collect();
        runs.into_iter().for_each(|run| self.ledger.end(self.clock.get(), run, End::CutShort));
        let gone_at = self.now() + between(&mut self.random, 0.001..0.5);
        self.agenda.add(gone_at, Event::RunnerGone(pool, id, how.into()));
    }

    /// Passes on what a runner has said, and with `how` that it has ended.
    pub fn report(&mut self, pool: PoolId, id: RunnerId, how: Option<String>) {
        let Some(runner) = self.runner(pool, id) else { return };
        let events: Vec<_> = runner.outbox.drain(..).chain(how.map(Said::Exited)).collect();
        if !events.is_empty() {
            self.tell(pool, Input::Events(id, events));
        }
    }

    pub fn runner(&mut self, pool: PoolId, id: RunnerId) -> Option<&mut Runner> {
        self.pools.get_mut(&pool)?.runners.get_mut(&id)
    }
}
