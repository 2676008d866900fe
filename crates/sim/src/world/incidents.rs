//! What each incident of a scenario does to a daemon, and how an operator puts things right afterwards.

use std::time::Duration;

use posse_protocol::plan::Role;
use posse_protocol::pool::{Command, Instruction};
use posse_protocol::runner::{Event as Said, Kind};
use posse_supervisor_core::Request;

use super::{Event, HOP, World};
use crate::hosting::{Code, Incident};
use crate::stage::Stage;

impl World<'_> {
    pub fn befall(&mut self, host: usize, incident: Incident) {
        self.fleet[host].needs_operator = true;
        let pool = self.random.choice(self.pools_on(host));
        match incident {
            Incident::Ask(request, waits) => self.ask(host, request, waits),
            Incident::Deploy(code, lasts) => {
                self.fleet[host].code = code;
                self.later(lasts, move |world| world.fleet[host].code = Code::Good);
                self.reload(host);
            }
            Incident::BreakSettings(lasts) => {
                self.fleet[host].has_broken_settings = true;
                self.later(lasts, move |world| world.fleet[host].has_broken_settings = false);
                self.reload(host);
            }
            Incident::Resize(processes) => {
                self.fleet[host].processes = processes;
                self.reload(host);
            }
            Incident::QuietPool | Incident::StopPool => {
                let command = if matches!(incident, Incident::QuietPool) { Command::Quiet } else { Command::Stop };
                self.disturb(host, Duration::ZERO);
                if let Some(pool) = pool {
                    self.instruct(pool, Instruction::Command(command));
                }
            }
            Incident::QuietRunner => self.signal_runner(host, Said::Quieted),
            Incident::StopRunner => self.signal_runner(host, Said::Leaving),
            Incident::SupervisorDies => self.kill_daemon(host),
            Incident::SupervisorFreezes(lasts) => {
                self.disturb(host, lasts);
                self.calm_at = self.calm_at.max(self.now() + lasts);
                self.freeze_daemon(host, lasts);
            }
        }
    }

    pub fn reload(&mut self, host: usize) {
        let waits = self.random.bool();
        self.ask(host, Request::Reload, waits);
    }

    /// Restarts each daemon that is quiet, and reloads each that may have a quiet pool or old code or settings.
    pub fn put_right(&mut self) {
        for host in 0..self.fleet.len() {
            match &self.fleet[host].daemon {
                Some(daemon) if daemon.promises.is_wound_down() => self.ask(host, Request::Stop, true),
                Some(_) if self.fleet[host].needs_operator => self.ask(host, Request::Reload, true),
                _ => {}
            }
        }
    }

    /// The newest Ruby runner that has begun its start-up hooks gets a signal, and starts no job from then on.
    fn signal_runner(&mut self, host: usize, said: Said) {
        let pools = self.pools.iter_mut().filter(|(_, pool)| pool.host == host && pool.plan.role == Role::Work);
        let Some((id, pool)) = self.random.choice(Vec::from_iter(pools)) else { return };
        let mut runners = pool.runners.iter_mut().filter(|(_, runner)| runner.kind == Kind::Ruby && !runner.is_killed);
        let Some((runner_id, runner)) = runners.rfind(|(_, runner)| runner.stage >= Stage::Starting) else { return };
        runner.is_stalled = true;
        runner.outbox.push(said);
        pool.record.has_quieting_runner = true;
        pool.record.reasons += 1;
        pool.record.has_lost_runner = true;
        self.agenda.add(self.clock.get() + HOP, Event::Report(*id, *runner_id));
        self.disturb(host, Duration::ZERO);
    }
}
