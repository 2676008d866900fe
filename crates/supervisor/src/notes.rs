//! The words for what the supervisor's core wants an operator to hear.

use std::collections::BTreeMap;

use posse_supervisor_core::{ChildId, Note, Obstacle};
use tracing::{error, info, warn};

use crate::child::Child;

pub(crate) fn log(note: Note, children: &BTreeMap<ChildId, Child>) {
    match note {
        Note::ChildReady(id)
        | Note::ChildEnded(id, _)
        | Note::Killing(id, _)
        | Note::Unkillable(id)
        | Note::Evicting(id, ..) => {
            // A child that could not be spawned has had its line already.
            if let Some(child) = children.get(&id) {
                log_about(child, note);
            }
        }
        Note::Restarting => {}
        Note::Started(None) => info!("all pools are ready"),
        Note::Started(Some(trouble)) => warn!("all pools have started, but {trouble}"),
        Note::Stopping => info!("stopping"),
        Note::RedisIsAway(outage) => error!("Redis is away: {outage}; trying until it is back"),
        Note::RedisIsBack => info!("Redis is back"),
        Note::ReloadBegun => info!("restarting the pools, one at a time"),
        Note::ReloadWaits(patience, failure) => warn!("the restart waits for up to {patience:?}, since {failure}"),
        Note::ReloadSuperseded => info!("a later restart takes the place of the one that waits for Redis"),
        Note::ReloadComplete => info!("the restart is complete"),
        Note::ReloadFailed(failure) => error!("{failure}"),
        Note::ReloadGivenUp => warn!("the restart is given up, because the daemon is going quiet"),
        Note::ReloadRefused(reason) => warn!("the restart is refused, because {reason}"),
    }
}

fn log_about(Child { pid, title, number, .. }: &Child, note: Note) {
    match note {
        Note::ChildReady(_) => info!(pid, "pool {title} is ready"),
        Note::ChildEnded(_, ending) => match ending.crash() {
            Some(how) => error!(pid, "pool {title} ended with {how}"),
            None => info!(pid, "pool {title} has stopped"),
        },
        Note::Killing(_, fault) => error!(pid, "pool {title} {fault}; killing it"),
        Note::Unkillable(_) => error!(pid, "pool {title} cannot be killed; going on without waiting for it"),
        Note::Evicting(_, Obstacle::Memory(reason), _) if number.is_none() => {
            info!(pid, "the app {reason}, so the old preloaded app ends before the new one loads; see --replace");
        }
        Note::Evicting(_, Obstacle::Exclusive(reason) | Obstacle::Memory(reason), timeout) => info!(
            pid,
            "the app {reason}, so pool {title} is replaced in sequence, and its jobs have {timeout:?} to finish; \
             see --replace"
        ),
        Note::Evicting(_, Obstacle::Copies, timeout) => {
            warn!(pid, "--max-app-copies is reached, so an old pool {title} has {timeout:?} to finish its jobs");
        }
        Note::Evicting(_, Obstacle::Hooks, timeout) => {
            warn!(
                pid,
                "an old pool {title} has not finished its shutdown hooks, so it has {timeout:?} to finish its jobs"
            );
        }
        _ => {}
    }
}
