//! The part of a step that asks Redis to settle and to fetch, and sends each job that comes on its way.

use std::time::Duration;

use posse_job::expiry;
use posse_protocol::exchange::{Exchanged, Fetched, Look, Request, Response, Taken, Verdict};
use posse_protocol::{End, JobId, Place, Source};

use super::Pool;
use crate::capacity::Capacity;
use crate::context::Context;
use crate::effect::{Dropping, Effect, Note, Run};
use crate::exchanges::Next;
use crate::exchanges::outcomes::Outcomes;
use crate::fetching::{Known, Route, key_path};
use crate::jobs::{Held, Jobs, Stage};
use crate::settle::{Outcome, settle};
use crate::sorting::Sorting;
use crate::{cancelling, failure, patience, reporting};

impl Pool {
    /// Sends the next request, if there is anything to settle or any room for jobs.
    pub(super) fn request(&mut self, cx: &mut Context<'_>, is_routine: bool) {
        if self.stopping.is_forfeit {
            return;
        }
        let request = match self.session.next(cx, self.outcomes.has_any(&self.jobs)) {
            Next::Wait => return,
            Next::Resume => Request::Resume(self.session.resume(cx.now, self.jobs.select(|_| true))),
            Next::Look(fence) => {
                self.session.look(cx.now);
                Request::Look(Look {
                    fence,
                    queues: self.queues.clone(),
                    waitlists: self.fetching.sleeping_waitlists(cx),
                })
            }
            Next::Exchange { may_fetch } => {
                if is_routine && self.may_wait(cx) {
                    return;
                }
                let (mut exchange, sent) = self.outcomes.gather(cx, &mut self.jobs, &mut self.fetching);
                let is_quiet = self.stopping.is_quiet();
                self.outcomes.accounts.gather(cx, &mut self.jobs, &mut self.fetching, is_quiet, &mut exchange);
                self.cancelling.ask(&self.jobs, &mut exchange);
                exchange.sorted = self.sorting.take_sorted();
                let may_fetch = may_fetch && self.stopping.is_working() && self.lease.denial().is_none();
                if may_fetch && self.capacity.is_open(cx, &self.jobs, &self.runners) {
                    self.fetching.end_rests(cx);
                    exchange.sorts = self.fetching.plan_sorts(cx, &self.jobs);
                    for capsule in 0..cx.config.capsules.len() {
                        let mut room = self.capacity.room(cx, &self.jobs, &self.runners, capsule);
                        exchange.fetches.push(self.fetching.plan(cx, capsule, &mut room));
                    }
                    exchange.due = self.due.room(&self.jobs);
                    exchange.budget = Capacity::budget(cx.config, &self.jobs);
                }
                if exchange.is_empty() {
                    return;
                }
                exchange.controls = self.fetching.controls_version().into();
                self.session.exchange(cx.now, &mut exchange, sent);
                Request::Exchange(Box::new(exchange))
            }
        };
        cx.emit(Effect::Request(request));
    }

    /// Whether the next exchange can be left for the next tick, which is milliseconds away, and carry more.
    fn may_wait(&mut self, cx: &Context<'_>) -> bool {
        let is_trickle = || self.fetching.is_idle() && Outcomes::are_plain(&self.jobs);
        !self.is_awaited()
            && !self.due.has_room(&self.jobs)
            && (is_trickle() || self.capacity.has_plenty(cx, &self.jobs))
    }

    /// Whether a thread, a lane or another pool is waiting for the next exchange.
    fn is_awaited(&self) -> bool {
        Outcomes::is_urgent(&self.jobs)
            || self.cancelling.is_urgent()
            || self.sorting.is_urgent()
            || !self.outcomes.accounts.verdicts.is_empty()
    }

    pub(super) fn answered(&mut self, cx: &mut Context<'_>, response: Response) {
        match response {
            Response::Exchanged(exchanged) => self.exchanged(cx, *exchanged),
            Response::Resumed(resumed) => {
                let history = self.session.resumed(cx, &resumed);
                self.outcomes.reconcile(cx, &mut self.jobs, &mut self.fetching, history, resumed);
            }
            Response::Looked(controls, sources) => {
                self.session.looked(cx);
                // A daemon that is stopping changes the controls, to hear soon which pools are still alive.
                self.lease.is_outdated |= controls.version != self.fetching.controls_version();
                self.reporting.is_needed |= controls.is_cancelling || !controls.pauses.is_empty();
                self.cancelling.looked(controls.is_cancelling);
                self.fetching.obey(cx, *controls);
                for source in &sources {
                    self.fetching.wake(cx, source);
                }
                // Unlike other jobs, these may wait in a pool for long.
                let waits = |held: &Held| {
                    matches!(held.stage(), Stage::SameJid | Stage::Isolating) && held.logged_failure.is_none()
                };
                let paused = |held: &Held| waits(held) && self.fetching.is_paused(cx, &held.queue(), &held.job.class());
                self.jobs.select(paused).into_iter().for_each(|id| failure::hand_back(cx, &mut self.jobs, id));
            }
        }
    }

    fn exchanged(&mut self, cx: &mut Context<'_>, exchanged: Exchanged) {
        let Some((sent, number, round_trip)) = self.session.exchanged(cx.now, exchanged.is_recorded) else { return };
        self.capacity.exchanged(round_trip);
        self.outcomes.confirm(cx, &mut self.jobs, (sent, number), exchanged.moved);
        if exchanged.are_controls_stale {
            self.session.look_soon();
        }
        if exchanged.oversized > 0 {
            cx.note(Note::Oversized(exchanged.oversized));
        }
        exchanged.callback_queues.iter().for_each(|queue| self.fetching.wake_queue(queue));
        for Fetched { capsule, source, taken, due_at, left, is_for_sorting, is_reserved } in exchanged.fetched {
            source.queue().filter(|_| is_reserved).into_iter().for_each(|queue| self.sorting.reserve(queue));
            self.fetching.answered(cx, source, left, is_for_sorting);
            let mut due_at = due_at.into_iter();
            for Taken { hold, payload } in taken {
                if let Err((cause, _)) = &payload {
                    cx.note(Note::Unreadable(cause.to_string()));
                }
                let mut held = Held::fetched(cx, hold, capsule, payload);
                held.due_at = due_at.next().flatten();
                held.is_cancelled = exchanged.cancelled.iter().any(|jid| *jid == held.job.jid());
                self.admit(cx, held, Known { is_for_sorting, ..Known::default() });
            }
        }
        patience::follow(cx, &mut self.jobs);
        if !exchanged.cancelled.is_empty() {
            cancelling::cancel(cx, &mut self.jobs, &exchanged.cancelled);
        }
        for job in exchanged.notices {
            self.cancelling.may_have_more_notices();
            cx.emit(Effect::Run(
                JobId(0),
                Run::Dropped { queue: job.queue(), job, why: Dropping::Cancelled, took: None },
            ));
        }
    }

    fn admit(&mut self, cx: &mut Context<'_>, mut held: Held, known: Known) {
        let id = held.hold.id;
        if !known.is_for_sorting {
            held.counters = self.fetching.counters(cx, &held.hold.source);
        }
        held.owes_verdict = self.fetching.awaits_verdicts(&held.hold.source);
        let dropping = reason_to_drop(cx, &held);
        held.is_expired = dropping == Some(Dropping::Expired) && reporting::middleware_must_see(cx, &held);
        if dropping.is_some() {
            self.reporting.consider(&held.job);
        }
        if held.unreadable.is_some() {
            self.jobs.insert(held, Stage::Waiting);
            settle(cx, &mut self.jobs, id, Outcome::Unreadable);
        } else if let Some(why) = dropping.filter(|_| !held.is_expired) {
            self.capacity.finished(held.capsule, Duration::ZERO, cx.now);
            self.jobs.insert(held, Stage::Sorting);
            settle(cx, &mut self.jobs, id, Outcome::Dropped(why));
        } else if matches!(held.hold.source, Source::Due(_)) {
            self.due.admit(cx, &mut self.jobs, &self.runners, held);
        } else if let Some(conviction) = failure::conviction(&held.job) {
            failure::log_failure(cx, &mut held, conviction, Duration::ZERO);
            self.jobs.insert(held, Stage::Waiting);
        } else {
            let route = self.fetching.route(cx, &held, &known);
            if route == Route::Unknown {
                Sorting::enquire(cx, &self.runners, &held);
            } else if !self.sorting.is_behind_another(&held) {
                return self.send_on(cx, held, route, &known);
            }
            self.sorting.add(&mut self.jobs, &mut self.fetching, held, known);
        }
    }

    /// Sends on the jobs whose keys have been read.
    pub(super) fn sort(&mut self, cx: &mut Context<'_>) {
        if self.stopping.is_quiet() {
            self.sorting.give_up(cx, &mut self.jobs, &mut self.fetching);
        }
        while let Some((held, route, known)) = self.sorting.next(cx, &mut self.jobs, &mut self.fetching) {
            self.send_on(cx, held, route, &known);
        }
    }

    /// Puts a job in line, or sends it where it must go first.
    fn send_on(&mut self, cx: &mut Context<'_>, mut held: Held, route: Route, known: &Known) {
        let is_fair = matches!(route, Route::Lane(_)) && key_path(cx.config, &held).is_some();
        let place = match route {
            Route::Lane(lane) => Place::Lane(lane, End::Back),
            Route::Start | Route::Unknown if held.is_cancelled => Place::Nowhere,
            Route::Start | Route::Unknown => {
                let stage = Jobs::first_stage(&held);
                if matches!(stage, Stage::Isolating) {
                    cx.note(Note::Isolating(held.job.clone()));
                }
                held.needs_admission = self.fetching.may_be_throttled(&held);
                if held.owes_verdict && !held.needs_admission {
                    self.outcomes.accounts.give_verdict(cx, &mut held, &mut self.fetching, Verdict::Next);
                }
                self.outcomes.admitted(&held, cx.now);
                return self.jobs.insert(held, stage);
            }
        };
        self.reporting.consider(&held.job);
        if ["lock_digest", "unique_digest"].iter().any(|key| held.job.is_truthy(key)) {
            cx.note(Note::HiddenFromReaper(held.job.clone()));
        }
        if !known.is_for_sorting && !is_fair {
            // To the pace it is a very short job, so a flood is cleared in large batches. Sorting clears a fair one.
            self.capacity.finished(held.capsule, Duration::ZERO, cx.now);
        }
        let id = held.hold.id;
        self.jobs.insert(held, Stage::Sorting);
        settle(cx, &mut self.jobs, id, Outcome::Passed(Some(place.unchanged())));
    }
}

fn reason_to_drop(cx: &Context<'_>, held: &Held) -> Option<Dropping> {
    if held.is_cancelled {
        return Some(Dropping::Cancelled);
    }
    let deadline = expiry::deadline(&held.job, cx.config.settings.expires_in(&held.job))?;
    (deadline < cx.time && held.hold.source.queue().is_some()).then_some(Dropping::Expired)
}
