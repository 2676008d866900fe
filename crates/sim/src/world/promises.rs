//! The checks on a supervisor. They judge from what it was asked, what it has said, and which processes exist.

use std::time::Duration;

use posse_protocol::Moment;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::runner::Kind;
use posse_supervisor_core::{Effect, Request, Systemd};

use super::World;
use crate::hosting::Code;
use crate::runner::Runner;
use crate::scenario::{APP_MIB, MIB};
use crate::stage::Stage;
use crate::state::{DaemonId, Host, Pool, Promises};
use crate::time::seconds;

/// How long a supervisor may take to learn that a pool cannot work, or that it can again.
const NEWS_DELAY: Duration = Duration::from_secs(13);
/// For how long of a handover's gap a daemon may still call itself ready.
const HANDOVER_GAP: Duration = Duration::from_secs(5);

impl World<'_> {
    pub fn pools_of(&self, id: DaemonId) -> impl Iterator<Item = &Pool> + Clone {
        self.pools.values().filter(move |pool| pool.daemon == id && pool.plan.role == Role::Work)
    }

    fn promises(&self, id: DaemonId) -> &Promises {
        &self.fleet[id.host].daemon.as_ref().unwrap().promises
    }

    // ---- At each effect

    pub fn check_promises(&mut self, id: DaemonId, effect: &Effect) {
        let now = self.now();
        match effect {
            Effect::Spawn(_, plan) => self.check_spawn(id, plan),
            Effect::Keep(settings) => self.daemon(id).unwrap().promises.pools = settings.processes,
            Effect::Systemd(news) => {
                self.check_news(self.promises(id), *news);
                self.daemon(id).unwrap().promises.systemd = (Some(*news), now);
            }
            Effect::Answer(caller, answer) => {
                let asked = self.daemon(id).unwrap().promises.callers.remove(&caller.0);
                let (request, asked_at) = asked.expect("a caller is answered once");
                assert!(answer.is_err() || self.has_come_about(id, request, asked_at), "{request:?} is not done");
            }
            Effect::Exit { has_failed } => {
                let promises = self.promises(id);
                assert!(promises.callers.is_empty(), "{:?} get no answer", promises.callers);
                assert!(self.pools.values().all(|pool| pool.daemon != id), "{id:?} leaves a child behind");
                assert!(promises.is_wound_down || *has_failed, "{id:?} exits unasked");
            }
            _ => {}
        }
    }

    fn check_spawn(&self, id: DaemonId, plan: &Plan) {
        let (promises, now) = (self.promises(id), self.now());
        assert!(!matches!(promises.systemd.0, Some(Systemd::Stopping(_))), "a stopping daemon spawns a pool");
        let is_predecessor = |pool: &&Pool| match plan.role {
            Role::KeepMold => pool.plan.role == Role::KeepMold && pool.plan.mold != plan.mold,
            _ => pool.plan.role == Role::Work && pool.plan.number == plan.number,
        };
        let mut predecessors = self.pools.values().filter(|pool| pool.daemon == id).filter(is_predecessor);
        if plan.role == Role::Work {
            assert!(
                predecessors.clone().count() < plan.settings.max_app_copies,
                "pool {} is a copy too many",
                plan.number
            );
        }
        let is_full_copy = plan.role == Role::KeepMold || plan.mold.is_none();
        let is_known = |at: Moment| now - at.max(self.fleet[id.host].disturbed_until) > seconds(3.0);
        let is_large = |pool: &Pool| pool.record.ready_at.is_some_and(is_known) && !pool.runners.is_empty();
        let passes_limit = is_full_copy && is_known(promises.had_room_at) && predecessors.any(is_large);
        assert!(!passes_limit, "{} takes the cgroup past its limit", plan.title());
    }

    fn check_news(&self, promises: &Promises, news: Systemd) {
        let is_true = match (promises.systemd.0, news) {
            (None, Systemd::Ready) => promises.is_wound_down || promises.every_post(|post| post.has_started),
            (Some(Systemd::Ready), Systemd::Reloading) | (Some(Systemd::Reloading), Systemd::Ready) => true,
            (None | Some(Systemd::Stopping(_)), Systemd::Stopping(_)) => true,
            (_, Systemd::Stopping(_)) => promises.is_wound_down,
            _ => false,
        };
        assert!(is_true, "systemd is told {news:?} after {:?}", promises.systemd.0);
    }

    fn has_come_about(&self, id: DaemonId, request: Request, asked_at: Moment) -> bool {
        // A pool that has been told to leave is about to be quiet too.
        let mut staying = self.pools_of(id).filter(|pool| !pool.record.is_dismissed);
        match request {
            Request::Reload => self.promises(id).every_post(|post| post.ready_pool_spawned_at >= Some(asked_at)),
            Request::Quiet => staying.all(|pool| pool.is_quiet),
            Request::Drain => staying.all(|pool| pool.is_quiet && pool.engine.running().next().is_none()),
            Request::Stop => self.pools_of(id).next().is_none(),
            Request::Backtraces | Request::Signal(_) => true,
        }
    }

    // ---- Each second

    pub fn check_daemon(&mut self, host: usize) {
        let Some(id) = self.fleet[host].daemon.as_ref().map(|daemon| daemon.id) else { return };
        self.observe(id);
        self.check_deadlines(id);
        self.check_readiness(id);
    }

    /// Until when something has stood in the daemon's way that is no fault of its own.
    fn hindered_until(&self, host: usize) -> Moment {
        let Host { troubled_until, disturbed_until, .. } = self.fleet[host];
        troubled_until.max(disturbed_until).max(self.network.down_until)
    }

    fn observe(&mut self, id: DaemonId) {
        let (now, host) = (self.now(), id.host);
        let mut runners = self.pools.values().filter(|pool| pool.host == host).flat_map(|pool| pool.runners.values());
        if self.fleet[host].code != Code::Good || runners.any(|runner| runner.is_failing()) {
            self.disturb(host, Duration::ZERO);
        }
        let is_cut_off = now < self.fleet[host].cut_until.max(self.network.down_until);
        if self.headroom(host).is_none_or(|headroom| headroom >= APP_MIB * MIB) {
            self.daemon(id).unwrap().promises.had_room_at = now;
        }
        // Only a pool that works can find out that Redis is away. A frozen one has a check of its own.
        if !is_cut_off || self.pools_of(id).filter(|pool| pool.is_ready).all(|pool| now < pool.frozen_until) {
            self.daemon(id).unwrap().promises.reached_redis_at = now;
        }
        for number in 0..self.promises(id).pools {
            let pools = Vec::from_iter(self.pools_of(id).filter(|pool| pool.plan.number == number));
            let is_filled = pools.iter().any(|pool| (pool.is_ready || pool.is_quiet) && !pool.record.is_dismissed);
            let mut working = pools.iter().filter(|pool| pool.is_ready && !pool.is_quiet);
            let has_runners = |pool: &Pool, is_fit: fn(&Runner) -> bool| {
                let has = |kind: &Kind| {
                    pool.runners.values().any(|its| its.kind == *kind && its.is_working(now) && is_fit(its))
                };
                self.scenario.config.kinds.iter().all(has)
            };
            let is_awake = working.clone().any(|pool| now >= pool.frozen_until);
            // A frozen pool cannot notice that its runner is lost, so it counts only against `awake_at`.
            let is_staffed = working.clone().any(|pool| now < pool.frozen_until || has_runners(pool, |_| true));
            let is_able = working.any(|pool| has_runners(pool, Runner::is_untroubled) && !self.is_isolating(pool));

            let promises = &mut self.daemon(id).unwrap().promises;
            let started_at = promises.systemd.1;
            let post = promises.posts.entry(number).or_default();
            post.filled_at = if is_filled { now } else { post.filled_at.max(started_at) };
            post.awake_at = if is_awake { now } else { post.awake_at };
            post.staffed_at = if is_staffed { now } else { post.staffed_at };
            post.unable_at = if is_able { post.unable_at } else { now };
        }
    }

    fn check_deadlines(&self, id: DaemonId) {
        let (promises, now, scenario) = (self.promises(id), self.now(), &self.scenario);
        let since = |at: Moment| now - at.max(self.hindered_until(id.host));
        // The old pool's jobs, a mold and a pool that loads twice because it clashes, and the margins between them.
        let replacement = 2 * scenario.config.shutdown_timeout + 4 * scenario.boot + seconds(70.0);
        let reload = replacement * self.fleet[id.host].processes.max(3) as u32;
        for (request, asked_at) in promises.callers.values() {
            let allowed = match request {
                // It may come behind a start, or behind another reload.
                Request::Reload => 2 * reload,
                Request::Quiet | Request::Backtraces | Request::Signal(_) => seconds(2.0),
                Request::Drain | Request::Stop => continue,
            };
            assert!(since(*asked_at) < allowed, "{request:?} gets no answer from {id:?}");
        }
        match promises.systemd {
            (None, at) => assert!(since(at) < replacement, "{id:?} never finishes starting"),
            (Some(Systemd::Reloading), at) => assert!(since(at) < reload, "{id:?} never finishes reloading"),
            (Some(Systemd::Stopping(time)), at) => {
                let thawed_at = self.fleet[id.host].daemon.as_ref().unwrap().frozen_until;
                assert!(now < at.max(thawed_at) + time, "{id:?} stops later than it has told systemd");
                return;
            }
            (Some(Systemd::Ready), _) => {}
        }
        let allowed = if scenario.hosting.preload { reload } else { replacement };
        let is_kept = promises.is_wound_down || promises.every_post(|post| since(post.filled_at) < allowed);
        assert!(is_kept, "{id:?} leaves a group without a pool");
    }

    fn check_readiness(&self, id: DaemonId) {
        let (daemon, now) = (self.fleet[id.host].daemon.as_ref().unwrap(), self.now());
        let promises = &daemon.promises;
        if now < daemon.frozen_until + seconds(2.0) {
            return;
        }
        match daemon.core.trouble(now) {
            None => {
                let allowed =
                    if promises.systemd.0 == Some(Systemd::Reloading) { HANDOVER_GAP + NEWS_DELAY } else { NEWS_DELAY };
                let is_true = !promises.is_wound_down
                    && now - promises.reached_redis_at < allowed
                    && promises.every_post(|post| now - post.awake_at.min(post.staffed_at) < allowed);
                assert!(is_true, "{id:?} says that it is ready");
            }
            Some(trouble) => {
                let is_false = !promises.is_wound_down
                    && promises.systemd.0 == Some(Systemd::Ready)
                    && self.pools_of(id).all(|pool| pool.plan.number < promises.pools)
                    && !daemon.core.has_last_reload_failed()
                    && now - self.hindered_until(id.host) > NEWS_DELAY
                    && promises.every_post(|post| now - post.unable_at > NEWS_DELAY);
                assert!(!is_false, "{id:?} works, and says that {trouble}");
            }
        }
    }

    /// No `:startup` may come before the `:shutdown` of the runner before it, in this pool or in an older one.
    pub fn check_startup(&self, pool: &Pool) {
        let keeps_port = self.scenario.listens_from.is_some();
        let is_up = |runner: &&Runner| {
            runner.kind == Kind::Ruby
                && !runner.is_killed
                && runner.stage >= Stage::Starting
                && (runner.stage < Stage::ShutDown || keeps_port)
        };
        let peers = self.pools_of(pool.daemon).filter(|other| other.plan.number == pool.plan.number);
        let running = peers.flat_map(|other| other.runners.values()).find(is_up);
        assert!(running.is_none(), "a runner of {} starts before its predecessor has shut down", pool.identity);
    }
}
