//! The rolling restart. Each new pool is ready before the old one in its slot goes quiet.

use posse_config::{Resolved, Settings};
use posse_log as log;
use posse_pool::{Plan, control::Command};

use super::{Phase, Slot, Supervisor, capsule_plans, plans};
use crate::{child::Post, event::ChildId};

pub(super) struct Roll {
    settings: Settings,
    pub plans: Vec<Plan>,
    /// The slot being replaced, and the pool that is starting for it.
    number: usize,
    candidate: Option<ChildId>,
}

impl Roll {
    /// Whether this is the mold of the new pools.
    pub fn needs(&self, post: &Post) -> bool {
        matches!(post, Post::Mold(name) if self.plans[0].mold.as_ref() == Some(name))
    }
}

impl Supervisor {
    /// Begins a restart that has been asked for, once no other start is under way.
    pub(super) fn roll_if_asked(&mut self) {
        if self.roll.is_some() || self.phase != Phase::Running || !std::mem::take(&mut self.wants_roll) {
            return;
        }
        match self.read_settings() {
            Ok(Resolved { settings, warnings, .. }) => {
                tracing::info!("restarting the pools, one at a time");
                self.systemd.reloading();
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                self.roll = Some(Roll { plans: plans(&settings), settings, number: 0, candidate: None });
                self.start_candidate();
            }
            Err(cause) => tracing::error!("the restart is refused, and the old pools keep working: {cause}"),
        }
    }

    fn read_settings(&mut self) -> Result<Resolved, String> {
        let resolved = (self.reload)()?;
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

    fn start_candidate(&mut self) {
        let Some(plan) = self.roll.as_ref().and_then(|roll| roll.plans.get(roll.number)).cloned() else {
            return self.finish_roll();
        };
        match (self.spawn(&plan), &mut self.roll) {
            (Some(id), Some(roll)) => roll.candidate = Some(id),
            _ => self.abort_roll("a new pool could not be started"),
        }
    }

    pub(super) fn candidate_ready(&mut self, other_capsules: Vec<String>) {
        let Some(roll) = &mut self.roll else { return };
        if roll.number == 0 {
            roll.plans.extend(capsule_plans(roll.plans[0].clone(), other_capsules));
        }
        let old = self
            .children
            .iter_mut()
            .filter(|child| child.post == Post::Pool(roll.number) && Some(child.id) != roll.candidate);
        old.for_each(|child| child.tell(Command::Retire));
        let slot = Slot::new(roll.plans[roll.number].clone());
        match self.slots.get_mut(roll.number) {
            Some(old) => *old = slot,
            None => self.slots.push(slot),
        }
        (roll.number, roll.candidate) = (roll.number + 1, None);
        self.start_candidate();
    }

    fn finish_roll(&mut self) {
        let Some(Roll { settings, number, .. }) = self.roll.take() else { return };
        self.slots.truncate(number);
        self.children
            .iter_mut()
            .filter(|child| matches!(child.post, Post::Pool(other) if other >= number))
            .for_each(|child| child.tell(Command::Retire));
        self.settings = settings;
        tracing::info!("the restart is complete");
        self.systemd.ready();
    }

    pub(super) fn abort_roll(&mut self, cause: &str) {
        if let Some(number) = self.abandon_roll() {
            tracing::error!(
                "the restart has failed at pool {number}, and the old pools from there on keep working: {cause}"
            );
        }
    }

    /// Says which pool it had come to, if there was a restart.
    pub(super) fn abandon_roll(&mut self) -> Option<usize> {
        let Roll { number, candidate, .. } = self.roll.take()?;
        self.children
            .iter_mut()
            .filter(|child| Some(child.id) == candidate)
            .for_each(|child| child.tell(Command::Stop));
        self.systemd.ready();
        if let Err(error) = self.adopt(&self.settings.clone()) {
            tracing::error!("{error}");
        }
        Some(number)
    }
}
