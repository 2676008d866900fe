//! What Redis must hear for the sake of limits and fair order: slots, thread time and verdicts.

use std::time::Duration;

use posse_config::Weight;
use posse_job::key::KeyId;
use posse_job::suspect::Isolation;
use posse_protocol::exchange::{Charge, Exchange, Verdict};
use posse_protocol::{Counter, Lane, Moment, Place, Subject, Waitlist};

use crate::context::Context;
use crate::fetching::{Fetching, key_path};
use crate::jobs::{Held, Jobs, Stage};

/// How often the lanes of long jobs are charged. It must be well below `DEPOSIT` in `lanes.lua`.
const CHARGING: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Accounts {
    pub verdicts: Vec<(Lane, Verdict)>,
    /// When Redis was last told that a job from a lane had ended.
    pub last_ending: Moment,
    charge_at: Option<Moment>,
    /// The version of the controls when the jobs last claimed their slots, and whether the pool was quiet.
    claimed_under: (String, bool),
    /// Whether the exchange in which jobs claimed their slots may have been lost.
    pub are_slots_in_doubt: bool,
}

impl Accounts {
    pub fn admitted(&mut self, held: &Held, now: Moment) {
        if takes_turns(held) {
            self.charge_at.get_or_insert(now + CHARGING);
        }
    }

    /// Adds what does not come with a job's outcome.
    pub fn gather(
        &mut self,
        cx: &mut Context<'_>,
        jobs: &mut Jobs,
        fetching: &mut Fetching,
        is_quiet: bool,
        exchange: &mut Exchange,
    ) {
        exchange.verdicts.append(&mut self.verdicts);
        if std::mem::take(&mut self.are_slots_in_doubt) {
            for held in jobs.iter().filter(|held| is_working(held)) {
                exchange.new_slots.extend(held.counters.iter().map(|counter| (held.hold.clone(), counter.clone())));
            }
        }
        if (fetching.controls_version(), is_quiet) != (&self.claimed_under.0, self.claimed_under.1) {
            self.claimed_under = (fetching.controls_version().into(), is_quiet);
            // A quiet pool is being replaced, perhaps by one whose settings have new limits.
            if is_quiet || fetching.may_have_limits() {
                claim_slots(jobs, fetching, exchange);
            }
        }
        if self.charge_at.is_some_and(|at| cx.is_due(at)) {
            let in_lanes = jobs.select(takes_turns);
            self.charge_at = (!in_lanes.is_empty()).then_some(cx.now + CHARGING);
            for id in in_lanes {
                if let Some(held) = jobs.get_mut(id).filter(|held| held.is_running()) {
                    let ran = cx.now - held.since();
                    charge(cx, fetching, exchange, held.hold.source.lane(), ran.saturating_sub(held.charged));
                    held.charged = ran;
                }
            }
            self.charge_at.iter().for_each(|at| _ = cx.is_due(*at));
        }
    }

    /// Adds what follows from this job's leaving the pool.
    pub fn close(&mut self, cx: &Context<'_>, held: &Held, fetching: &mut Fetching, exchange: &mut Exchange) {
        let slots = || held.counters.iter().map(|counter| (held.hold.clone(), counter.clone()));
        exchange.freed.extend(slots());
        if held.started_at.is_none() {
            exchange.refunds.extend(slots());
        } else if let Some(lane) = held.hold.source.lane() {
            self.last_ending = cx.now;
            charge(cx, fetching, exchange, Some(lane), held.took.saturating_sub(held.charged));
        }
        if held.hold.source.waitlist().is_some() || !held.counters.is_empty() {
            fetching.free_slots(cx, held);
        }
        let put = held.settlement.as_ref().and_then(|settlement| settlement.put.as_ref());
        if let Some(Place::Lane(lane, _)) = put.map(|put| &put.place) {
            charge(cx, fetching, exchange, Some(lane), Duration::ZERO);
            fetching.fill(cx, &lane.list);
            if let (None, Some(path)) = (fetching.registered_path(&lane.list), key_path(cx.config, held)) {
                exchange.key_paths.insert(lane.list.clone(), path.clone());
            }
        }
    }
}

/// Whether the job is from a key's lane. The unsorted lane has no rival, so its long jobs need not be charged as they run.
fn takes_turns(held: &Held) -> bool {
    held.hold.source.lane().is_some_and(|lane| lane.key != KeyId::UNSORTED)
}

/// A charge of nothing is worth sending only for the weight.
fn charge(cx: &Context<'_>, fetching: &mut Fetching, exchange: &mut Exchange, lane: Option<&Lane>, time: Duration) {
    let Some(lane) = lane else { return };
    if let Some(last) = exchange.charges.last_mut().filter(|last| last.lane == *lane) {
        last.time += time;
        return;
    }
    let weight = fetching.terms(cx, &posse_protocol::Source::Waitlist(lane.list.clone())).weight(lane.key);
    if !time.is_zero() || weight != Weight::default() {
        exchange.charges.push(Charge { lane: lane.clone(), time, weight });
    }
}

/// Whether the job is running, or is to run.
fn is_working(held: &Held) -> bool {
    (held.has_thread() || held.is_in_line()) && held.settlement.is_none() && !matches!(held.stage(), Stage::Settling)
}

/// Gives each job that is to run a slot under every limit that it could come to have.
fn claim_slots(jobs: &mut Jobs, fetching: &Fetching, exchange: &mut Exchange) {
    for id in jobs.select(is_working) {
        let Some(held) = jobs.get_mut(id) else { continue };
        let key = key_of(held, fetching);
        for subject in [Subject::Class(held.job.class().into()), Subject::Queue(held.queue())] {
            for key in [None].into_iter().chain(key.map(Some)) {
                let counter = Counter { subject: subject.clone(), key };
                if !held.counters.contains(&counter) {
                    exchange.new_slots.push((held.hold.clone(), counter.clone()));
                    held.counters.push(counter);
                }
            }
        }
    }
}

/// That of its lane, or else the one that it would have if it were sorted now.
fn key_of(held: &Held, fetching: &Fetching) -> Option<KeyId> {
    let path = |class: &str| fetching.registered_path(&Waitlist::new(class, held.queue(), Isolation::None));
    let read = || path(&held.job.class()).or_else(|| path(Waitlist::ANY_CLASS)).map(|path| path.id_in(&held.job));
    held.hold.source.lane().map(|lane| lane.key).filter(|key| *key != KeyId::UNSORTED).or_else(read)
}
