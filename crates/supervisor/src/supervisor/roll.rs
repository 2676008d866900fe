//! The rolling restart. Each new pool has loaded the app, and reached Redis, before the old one in its slot goes quiet.

use std::time::{Duration, Instant};

use posse_config::{Redis, Replace, Resolved, Settings};
use posse_log as log;
use posse_pool::Plan;
use posse_pool::control::Command;
use posse_store::{Error, is_bad_login};

use super::{Phase, Slot, Supervisor};
use crate::child::{Child, Post};
use crate::event::ChildId;
use crate::ping::Ping;

const BETWEEN_PINGS: Duration = Duration::from_secs(1);

pub(super) struct Roll {
    pub settings: Settings,
    pub plans: Vec<Plan>,
    /// The slot being replaced, and the pool that is starting for it.
    pub number: usize,
    candidate: Option<ChildId>,
    /// Why that pool must wait until the old ones are gone, if it must.
    pub sequence_reason: Option<String>,
    /// Whether the mold of the new pools has been ready.
    pub has_mold: bool,
    outage: Option<Outage>,
    ping: Option<Ping>,
}

/// The new pool cannot reach Redis.
struct Outage {
    failure: String,
    give_up_at: Instant,
}

impl Roll {
    /// Whether the slot at `number` is the restart's to fill. It is not while the new mold loads.
    pub fn has_begun_on_slot(&self) -> bool {
        self.has_mold || self.plans[0].mold.is_none()
    }

    /// For someone who waits for the restart.
    pub fn progress(&self) -> String {
        match &self.outage {
            Some(outage) => {
                format!("Waiting for Redis, for up to {:?}, since {}.", self.settings.boot_timeout, outage.failure)
            }
            None if !self.has_begun_on_slot() => "Preloading the app.".into(),
            None => format!("Restarting pool {0}; {0} of {1} done.", self.number, self.plans.len()),
        }
    }

    /// Whether this is the mold of the new pools.
    pub fn needs(&self, post: &Post) -> bool {
        matches!(post, Post::Mold(name) if self.plans[0].mold.as_ref() == Some(name))
    }
}

impl Supervisor {
    /// Begins a restart that has been asked for, once no other start is under way.
    pub(super) fn roll_if_asked(&mut self) {
        // The new settings may be the way out of the wait. Whoever asked for the first is told how the second ends.
        if self.wants_roll && self.roll.as_ref().is_some_and(|roll| roll.outage.is_some()) {
            tracing::info!("a later restart takes the place of the one that waits for Redis");
            self.abandon_roll();
        }
        if self.roll.is_some() || self.phase != Phase::Running || !std::mem::take(&mut self.wants_roll) {
            return;
        }
        self.requests.roll_begun();
        match self.read_settings() {
            Ok(Resolved { settings, warnings, .. }) => {
                tracing::info!("restarting the pools, one at a time");
                self.systemd.reloading();
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                let plans = self.terminal.plans(&settings);
                self.roll = Some(Roll {
                    plans,
                    settings,
                    number: 0,
                    candidate: None,
                    sequence_reason: None,
                    has_mold: false,
                    outage: None,
                    ping: None,
                });
            }
            Err(cause) => {
                self.release.go_back();
                self.fail_roll(format!("the restart is refused, and the old pools keep working: {cause}"));
            }
        }
    }

    fn read_settings(&mut self) -> Result<Resolved, String> {
        self.release.enter_again()?;
        let mut resolved = (self.reload)()?;
        self.release.pin(&mut resolved.settings);
        let (old, new) = (&self.settings, &resolved.settings);
        if (&old.embedded_redis, &old.pidfile, &old.metrics, &old.health)
            != (&new.embedded_redis, &new.pidfile, &new.metrics, &new.health)
        {
            return Err("embedded_redis, pidfile and the ports change only with a full stop and start".into());
        }
        self.adopt(new).map_err(|error| error.to_string())?;
        Ok(resolved)
    }

    /// Applies the settings that are the supervisor's own.
    fn adopt(&mut self, settings: &Settings) -> Result<(), crate::Error> {
        self.sinks.reopen(&settings.logs)?;
        log::set_level(settings.log_level);
        Ok(())
    }

    pub(super) fn is_candidate(&self, id: ChildId) -> bool {
        self.roll.as_ref().is_some_and(|roll| roll.candidate == Some(id))
    }

    /// Another Redis that is away may be a slip in the new settings. The one in use is likely to come back.
    pub(super) fn candidate_outage(&mut self, outage: Option<(Redis, String)>) {
        let Some(roll) = &mut self.roll else { return };
        let Some((redis, cause)) = outage else {
            roll.outage = None;
            return;
        };
        let failure = format!("the new pool cannot reach {redis}: {cause}");
        if self.monitor.redis() != Some(redis) {
            return self.abort_roll(&failure);
        }
        if roll.outage.is_none() {
            let patience = roll.settings.boot_timeout;
            tracing::warn!("the restart waits for up to {patience:?}, since {failure}");
            roll.outage = Some(Outage { failure, give_up_at: Instant::now() + patience });
        }
    }

    /// Starts the next new pool, once there is room for it.
    pub(super) fn advance_roll(&mut self) {
        let is_overdue = |outage: &mut Outage| outage.give_up_at <= Instant::now();
        if let Some(outage) = self.roll.as_mut().and_then(|roll| roll.outage.take_if(is_overdue)) {
            return self.abort_roll(&outage.failure);
        }
        let Some(roll) = self.roll.as_ref().filter(|roll| roll.candidate.is_none()) else { return };
        let Some(plan) = roll.plans.get(roll.number).cloned() else { return self.finish_roll() };
        if !roll.has_begun_on_slot() || !self.make_room(&plan) {
            return;
        }
        match (self.spawn(&plan), &mut self.roll) {
            (Some(id), Some(roll)) => {
                roll.candidate = Some(id);
                // The old pool may have died while Redis was away. From here on it is for the new one to say.
                roll.outage = None;
                roll.ping = None;
            }
            _ => self.abort_roll("a new pool could not be started"),
        }
    }

    /// Stops as many old pools as must go before this one loads. Says whether they are gone.
    fn make_room(&mut self, plan: &Plan) -> bool {
        let (post, Settings { replace, max_app_copies, app, .. }) = (Post::of(plan), &plan.settings);
        let claims: Vec<_> = self.predecessors(&post, None).flat_map(|old| old.handover.loaded_with.clone()).collect();
        let Some(roll) = self.roll.as_mut().filter(|_| app.is_some()) else { return true };
        if *replace == Replace::Sequence || (*replace == Replace::Auto && !claims.is_empty()) {
            roll.sequence_reason.get_or_insert_with(|| Child::sequence_reason(&claims));
        }
        let sequence_reason = roll.sequence_reason.clone();
        let room = if sequence_reason.is_some() { 0 } else { max_app_copies - 1 };
        let excess = self.predecessors(&post, None).count().saturating_sub(room);
        let must_stop = self.predecessors(&post, None).take(excess).any(|old| old.can_be_hurried());
        if must_stop && !self.has_redis_answered(&plan.settings) {
            return false;
        }
        for old in self.predecessors(&post, None).take(excess).filter(|old| old.can_be_hurried()) {
            if let Some(reason) = &sequence_reason {
                old.stop_in_sequence(reason);
            } else {
                let (title, timeout) = (&old.title, old.shutdown_timeout);
                tracing::warn!(
                    pid = old.pid,
                    "--max-app-copies is reached, so an old pool {title} has {timeout:?} to finish its jobs"
                );
                old.tell(Command::Stop);
            }
        }
        excess == 0
    }

    /// An old pool must not stop for one that could not work. During an outage its own jobs would all run again, too.
    fn has_redis_answered(&mut self, settings: &Settings) -> bool {
        let is_named_anew = settings.redis_is_firm && settings.redis != self.settings.redis;
        let redis = if is_named_anew { Some(settings.redis.clone()) } else { self.monitor.redis() };
        // An app that has had a login or a certificate which the settings lacked may have one again.
        let app_logs_in = self.monitor.redis().is_some_and(|in_use| {
            let given = &self.settings.redis;
            in_use.password.is_some() != given.password.is_some() || in_use.tls != given.tls
        });
        let (Some(roll), Some(redis)) = (&mut self.roll, redis) else { return true };
        let ping = roll.ping.get_or_insert_with(|| Ping::after(Duration::ZERO, redis.clone(), &self.events));
        let Some(answer) = ping.answer() else { return false };
        let failure = match answer {
            Err(Error::Unavailable(cause)) => Some(cause),
            Err(error) if is_named_anew && (!app_logs_in || (redis.password.is_some() && is_bad_login(&error))) => {
                Some(error.to_string())
            }
            _ => None,
        };
        // A pool may be some time in connecting again.
        let uses_it = |child: &&Child| child.registration.as_ref().is_some_and(|its| its.redis == redis);
        let cause = failure.or_else(|| self.children.iter().filter(uses_it).find_map(|child| child.outage.clone()));
        let has_answered = cause.is_none();
        roll.ping = if has_answered { None } else { Some(Ping::after(BETWEEN_PINGS, redis.clone(), &self.events)) };
        self.candidate_outage(cause.map(|cause| (redis, cause)));
        has_answered
    }

    /// It waits for the end of the control socket too, since the pool's last notice may say why it has exited.
    pub(super) fn candidate_gone(&mut self, id: ChildId) {
        let is_candidate = self.is_candidate(id);
        let Some(child) = self.children.iter().find(|child| child.id == id && child.is_gone()) else { return };
        match &mut self.roll {
            Some(roll) if is_candidate && child.handover.clash.is_some() => {
                roll.candidate = None;
                roll.sequence_reason = child.handover.clash.clone();
            }
            _ if is_candidate => self.abort_roll(&child.why_not_started()),
            _ => {}
        }
    }

    pub(super) fn candidate_ready(&mut self) {
        let Some(roll) = &mut self.roll else { return };
        let (post, candidate) = (Post::Pool(roll.number), roll.candidate.take());
        let slot = Slot::new(roll.plans[roll.number].clone());
        match self.slots.get_mut(roll.number) {
            Some(old) => *old = slot,
            None => self.slots.push(slot),
        }
        roll.number += 1;
        roll.sequence_reason = None;
        roll.outage = None;
        // A pool without Ruby hooks of ours has had nothing to wait for, so the old one is still at work.
        self.predecessors(&post, candidate).filter(|old| old.is_serving()).for_each(|old| old.tell(Command::Retire));
    }

    fn finish_roll(&mut self) {
        let Some(Roll { settings, number, .. }) = self.roll.take() else { return };
        self.slots.truncate(number);
        self.children
            .iter_mut()
            .filter(|child| matches!(child.post, Post::Pool(other) if other >= number))
            .for_each(|child| child.tell(Command::Retire));
        self.monitor.follow(&settings);
        self.settings = settings;
        self.release.keep();
        tracing::info!("the restart is complete");
        self.requests.roll_ended(None);
        self.systemd.ready();
    }

    pub(super) fn abort_roll(&mut self, cause: &str) {
        if let Some(number) = self.abandon_roll() {
            let is_vacant = number < self.slots.len()
                && !self.children.iter().any(|child| child.post == Post::Pool(number) && child.is_serving());
            let aside = if is_vacant {
                " (but that one had made way, and starts again on whatever code its directory has)"
            } else {
                ""
            };
            self.fail_roll(format!(
                "the restart has failed at pool {number}, and the old pools from there on keep working{aside}: {cause}"
            ));
        }
    }

    fn fail_roll(&mut self, failure: String) {
        tracing::error!("{failure}");
        self.requests.roll_ended(Some(failure));
    }

    /// Says which pool it had come to, if there was a restart.
    pub(super) fn abandon_roll(&mut self) -> Option<usize> {
        let Roll { number, candidate, .. } = self.roll.take()?;
        self.children
            .iter_mut()
            .filter(|child| Some(child.id) == candidate)
            .for_each(|child| child.tell(Command::Stop));
        self.systemd.ready();
        self.release.go_back();
        if let Err(error) = self.adopt(&self.settings.clone()) {
            tracing::error!("{error}");
        }
        Some(number)
    }
}
