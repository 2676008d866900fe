//! What follows from a pool's notices, and from its end.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Instant;

use posse_pool::control::{Command, Notice};
use posse_pool::stats::{Gauges, Stats};
use posse_runner::process;
use rustix::process::{self as os, Signal, WaitOptions};

use super::{Phase, Supervisor};
use crate::child::{Child, Post, State};
use crate::event::ChildId;

impl Supervisor {
    pub(super) fn notified(&mut self, id: ChildId, notice: Notice) {
        let is_candidate = self.is_candidate(id);
        let Some(child) = self.children.iter_mut().find(|child| child.id == id) else { return };
        match notice {
            Notice::Registered(registration) => child.registration = Some(*registration),
            Notice::Loaded { claims, busy_ports } => {
                child.handover.busy_ports = busy_ports;
                child.handover.is_waiting = true;
                child.handover.loaded_with = claims;
            }
            Notice::Failed(cause) => child.failure = Some(cause),
            Notice::Clash(cause) => {
                let (post, reason) = (child.post.clone(), format!("cannot start beside its old copy ({cause})"));
                child.handover.clash = Some(reason.clone());
                // A rolling restart stops them itself, once Redis has answered.
                if !is_candidate {
                    self.predecessors(&post, Some(id)).for_each(|old| old.stop_in_sequence(&reason));
                }
            }
            Notice::Ready { shutdown_timeout } => {
                child.shutdown_timeout = shutdown_timeout;
                child.ready_since = Some(Instant::now());
                child.registration.iter().for_each(|registration| self.monitor.aim(&registration.redis));
                if child.state == State::Starting {
                    child.state = State::Ready;
                    tracing::info!(pid = child.pid, "pool {} is ready", child.title);
                    let post = child.post.clone();
                    if matches!(post, Post::Pool(_)) {
                        // The pools that saw Redis go may have ended since.
                        self.report_outage();
                    }
                    match post {
                        Post::Pool(_) if is_candidate => self.candidate_ready(),
                        Post::Pool(_) => self.ready(),
                        Post::Mold(_) => {
                            self.roll.iter_mut().for_each(|roll| roll.has_mold |= roll.needs(&post));
                        }
                    }
                }
            }
            Notice::ShutDown(claims) => child.handover.shut_down_with = Some(claims),
            Notice::Outdated => child.tell(Command::Retire),
            Notice::Quiet if child.is_serving() => child.state = State::Quiet,
            Notice::Quiet => {}
            Notice::Recovered(count) => self.metrics.totals.recovered += count,
            Notice::Reload => self.signalled(Signal::HUP),
            Notice::Traced(jid, frames) => _ = tokio::spawn(self.monitor.clone().keep_backtrace(jid, frames)),
            Notice::Stats(Stats { gauges, totals, work, counts }) => {
                self.monitor.count(&work);
                child.reported = Some(Instant::now());
                child.gauges = if matches!(child.state, State::Exited(_)) { Gauges::default() } else { gauges };
                self.metrics.add(totals, counts, &self.settings);
            }
            Notice::Outage(cause) if is_candidate && !child.handover.is_waiting && !child.handover.has_been_started => {
                let redis = child.registration.as_ref().map(|registration| registration.redis.clone());
                self.candidate_outage(redis.zip(cause));
            }
            Notice::Outage(cause) => {
                child.outage = cause;
                self.report_outage();
            }
        }
    }

    fn ready(&mut self) {
        let is_ready = |child: &&Child| child.state == State::Ready && matches!(child.post, Post::Pool(_));
        if self.phase == Phase::Starting && self.children.iter().filter(is_ready).count() == self.slots.len() {
            self.phase = Phase::Running;
            tracing::info!("all pools are ready");
            self.systemd.ready();
            tokio::spawn(self.monitor.clone().watch());
        }
    }

    pub(super) fn reap(&mut self) {
        while let Ok(Some((pid, status))) = os::wait(WaitOptions::NOHANG) {
            let (pid, status) = (pid.as_raw_pid() as u32, ExitStatus::from_raw(status.as_raw()));
            if let Some(embedded) = &mut self.embedded {
                embedded.note_exit(pid, status);
            }
            self.exited(pid, status);
        }
    }

    fn exited(&mut self, pid: u32, status: ExitStatus) {
        let Some(child) = self.children.iter_mut().find(|c| c.pid == pid && !matches!(c.state, State::Exited(_)))
        else {
            return;
        };
        let (was_serving, post, worked) =
            (child.is_serving(), child.post.clone(), child.ready_since.map(|since| since.elapsed()));
        if !status.success() {
            tracing::error!(pid, "pool {} ended with {}", child.title, process::describe(status));
        } else if !matches!(self.phase, Phase::Stopping { .. }) {
            tracing::info!(pid, "pool {} has stopped", child.title);
        }
        child.state = State::Exited(status);
        child.outage = None;
        child.gauges = Gauges::default();
        child.clean_up(&self.events);
        let (id, cause) = (child.id, child.why_not_started());
        if self.is_candidate(id) {
            return self.candidate_gone(id);
        }
        if self.roll.as_ref().is_some_and(|roll| roll.needs(&post)) {
            return self.abort_roll(&cause);
        }
        match self.slots.iter_mut().chain(&mut self.molds).find(|slot| was_serving && Post::of(&slot.plan) == post) {
            Some(_) if self.phase == Phase::Starting && worked.is_none() && status.code() > Some(0) => self.stop(true),
            Some(slot) => {
                slot.next_start = Instant::now() + slot.backoff.next(worked.unwrap_or_default());
                self.metrics.pool_restarts += 1;
            }
            None => {}
        }
    }
}
