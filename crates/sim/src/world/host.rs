//! One machine: what is deployed there, and the systemd that keeps its daemon running.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use posse_config::{App, Settings};
use posse_protocol::plan::{Plan, Role};

use super::World;
use crate::ledger::PoolId;
use crate::runner::Runner;
use crate::scenario::{APP_MIB, FORK_MIB, MIB};
use crate::time::{between, seconds};

/// systemd's `RestartSec`.
const RESTART_WAIT: Duration = Duration::from_secs(2);

impl World<'_> {
    pub fn pools_on(&self, host: usize) -> Vec<PoolId> {
        self.pools.iter().filter(|(_, pool)| pool.host == host).map(|(id, _)| *id).collect()
    }

    /// The plans that the settings on this host call for now.
    pub fn read_settings(&mut self, host: usize) -> Result<Vec<Plan>, String> {
        if self.fleet[host].has_broken_settings {
            return Err("the settings are broken".into());
        }
        let (config, hosting) = (&self.scenario.config, &self.scenario.hosting);
        let settings = Settings {
            app: Some(App { require: "app.rb".into(), is_implied: false, ruby: "ruby".into(), gemfile: None }),
            environment: self.revision.to_string(),
            processes: self.fleet[host].processes,
            preload: hosting.preload,
            replace: hosting.replace,
            shutdown_timeout: Some(config.shutdown_timeout),
            ..Settings::clone(&config.settings)
        };
        Ok(Plan::all(&Arc::new(settings), Path::new(""), &self.random.u64(..).to_string()))
    }

    /// Whether these settings were read since the last change to the fleet's flows.
    pub fn is_up_to_date(&self, settings: &Settings) -> bool {
        settings.environment == self.revision.to_string()
    }

    /// What systemd does each second.
    pub fn keep_daemon_running(&mut self, host: usize) {
        if self.fleet[host].daemon.is_none()
            && self.now() >= self.fleet[host].start_at
            && let Ok(plans) = self.read_settings(host)
        {
            self.start_daemon(host, plans);
        }
    }

    pub fn daemon_gone(&mut self, host: usize) {
        let restart_at = self.now() + RESTART_WAIT;
        let host = &mut self.fleet[host];
        host.daemon = None;
        host.start_at = host.start_at.max(restart_at);
    }

    pub fn kill_host(&mut self, host: usize) {
        self.ledger.losses += 1;
        self.pools_on(host).into_iter().for_each(|pool| _ = self.remove_pool(pool));
        self.daemon_gone(host);
        let up_at = self.now() + between(&mut self.random, 1.0..100.0);
        self.fleet[host].start_at = self.fleet[host].start_at.max(up_at);
    }

    pub fn disturb(&mut self, host: usize, lasts: Duration) {
        let until = self.now() + lasts + seconds(1.0);
        self.fleet[host].disturbed_until = self.fleet[host].disturbed_until.max(until);
    }

    /// The bytes that the host's cgroup has left, if it has a limit.
    pub fn headroom(&self, host: usize) -> Option<u64> {
        let hosting = Some(&self.scenario.hosting).filter(|hosting| hosting.is_memory_tight)?;
        let pools = self.fleet[host].processes as u64;
        let needed = if hosting.preload { APP_MIB + 4 * FORK_MIB * pools } else { APP_MIB * pools };
        let runners = self.pools.values().filter(|pool| pool.host == host).flat_map(|pool| pool.runners.values());
        Some(((needed + APP_MIB / 2) * MIB).saturating_sub(runners.map(Runner::own_bytes).sum()))
    }

    /// The mold from which a pool of this plan would fork a runner now.
    pub fn mold_for(&self, plan: &Plan) -> Option<&Runner> {
        let keepers =
            self.pools.values().filter(|pool| pool.plan.role == Role::KeepMold && pool.plan.mold == plan.mold);
        keepers.flat_map(|keeper| keeper.runners.values()).find(|mold| mold.is_working(self.now()))
    }
}
