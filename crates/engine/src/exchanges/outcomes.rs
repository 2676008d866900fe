//! Getting each job's outcome into Redis. A job stays in the table until Redis has confirmed that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use posse_job::Job;
use posse_job::batch::{Progress, Tally};
use posse_job::unique::Lock;
use posse_protocol::exchange::{Exchange, Limit, Resumed, Taken, WriteBack};
use posse_protocol::runner::Order;
use posse_protocol::{Counter, End, JobId, Moment, Moved, Place, Source};

use super::accounts::Accounts;
use crate::context::Context;
use crate::dispatch;
use crate::effect::Note;
use crate::fetching::Fetching;
use crate::jobs::{Held, Jobs, Settlement, Stage};
use crate::settle::{self, Outcome, settle};

/// How often Redis is asked again for an outcome that it has refused.
const BLOCKED_RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Outcomes {
    pub accounts: Accounts,
    /// The jobs that Redis should hold and does not.
    forgotten: BTreeSet<JobId>,
    /// When to renew the locks that must outlast their runs, if there may be any.
    renew_at: Option<Moment>,
    /// When Redis last refused an outcome in these words. Each is reported once while it lasts.
    refusals: BTreeMap<String, Moment>,
}

/// The jobs in one exchange.
#[derive(Default)]
pub(crate) struct Sent {
    done: Vec<JobId>,
    puts: Vec<JobId>,
    unlocking: Vec<JobId>,
}

/// What a new connection has learnt of the exchanges before it.
pub(crate) struct History {
    /// The number of the last that Redis has.
    pub last: u64,
    pub ran_unanswered: Option<Sent>,
    /// Whether it has all that it answered.
    pub is_intact: bool,
}

impl Outcomes {
    pub fn has_any(&self, jobs: &Jobs) -> bool {
        !jobs.unsent().is_empty() || !self.forgotten.is_empty()
    }

    /// Whether a thread is waiting for Redis.
    pub fn is_urgent(jobs: &Jobs) -> bool {
        jobs.unsent().iter().any(|id| jobs.get(*id).is_some_and(Held::has_thread))
    }

    /// Whether they are only successes that free nothing.
    pub fn are_plain(jobs: &Jobs) -> bool {
        jobs.unsent().iter().filter_map(|id| jobs.get(*id)).all(|held| {
            matches!(held.hold.source, Source::Queue(_)) && held.settlement.is_none() && held.counters.is_empty()
        })
    }

    pub fn admitted(&mut self, held: &Held, now: Moment) {
        self.accounts.admitted(held, now);
        if has_lasting_lock(held) {
            self.renew_at = Some(now);
        }
    }

    pub fn tend(&mut self, cx: &mut Context<'_>, jobs: &mut Jobs) {
        self.refusals.retain(|_, last| cx.now - *last < 3 * BLOCKED_RETRY);
        for id in jobs.select(|held| matches!(held.stage(), Stage::Blocked) && cx.is_due(held.since() + BLOCKED_RETRY))
        {
            jobs.advance(id, Stage::Settling, cx.now);
        }
    }

    // ---- Sending

    /// An exchange with all that Redis has yet to hear.
    pub fn gather(&mut self, cx: &mut Context<'_>, jobs: &mut Jobs, fetching: &mut Fetching) -> (Exchange, Sent) {
        let (mut exchange, mut sent) = (Exchange::default(), Sent::default());
        for held in std::mem::take(&mut self.forgotten).into_iter().filter_map(|id| jobs.get(id)) {
            let is_counted = |limit: &Limit| held.counters.contains(&limit.counter);
            exchange.new_slots.extend(held.counters.iter().map(|counter| (held.hold.clone(), counter.clone())));
            exchange.write_backs.push(WriteBack {
                hold: held.hold.clone(),
                payload: held.unreadable.clone().unwrap_or_else(|| held.job.to_bytes()),
                limits: fetching.terms(cx, &held.hold.source).limits_of(&held.hold.source).filter(is_counted).collect(),
                has_jid: !held.job.jid().is_empty(),
                lock: held.lock_during_run(),
            });
        }
        // What goes to the front of a list goes last first, so that it keeps its order.
        let unsent = jobs.take_unsent();
        let held = || unsent.iter().filter_map(|id| jobs.get(*id));
        for held in held().filter(|held| !goes_first(held)).chain(held().rev().filter(|held| goes_first(held))) {
            match held.stage() {
                Stage::Settling => {
                    add_outcome(held, &mut exchange, &mut sent, fetching);
                    self.accounts.close(cx, held, fetching, &mut exchange);
                }
                Stage::Unlocking => {
                    exchange.unlocks.extend(settle::unlock(cx, held, false));
                    sent.unlocking.push(held.hold.id);
                }
                _ => {}
            }
        }
        if self.renew_at.is_some_and(|at| cx.is_due(at)) {
            self.renew(cx, jobs, &mut exchange);
        }
        (exchange, sent)
    }

    fn renew(&mut self, cx: &mut Context<'_>, jobs: &Jobs, exchange: &mut Exchange) {
        let lease = cx.config.settings.lease;
        for held in jobs.iter().filter(|held| has_lasting_lock(held) && held.settlement.is_none()) {
            let lock = held.unique.iter().map(|unique| unique.lock(&held.job));
            exchange.renewals.extend(lock.map(|lock| Lock { ttl: 2 * lease, ..lock }));
        }
        self.renew_at = (!exchange.renewals.is_empty()).then_some(cx.now + lease / 3);
    }

    // ---- Answers

    pub fn confirm(&mut self, cx: &mut Context<'_>, jobs: &mut Jobs, (sent, number): (Sent, u64), moved: Vec<Moved>) {
        for id in sent.done {
            stored(cx, jobs, id, number);
        }
        for (id, moved) in sent.puts.into_iter().zip(moved) {
            match moved {
                Moved::Done | Moved::Duplicate(_) => {
                    stored(cx, jobs, id, number);
                }
                Moved::Gone => {
                    self.forgotten.insert(id);
                    jobs.send_again(id);
                }
                Moved::Blocked(cause) => self.blocked(cx, jobs, id, cause),
                Moved::BrokenQueue(cause) => bury(cx, jobs, id, cause),
            }
        }
        sent.unlocking.into_iter().for_each(|id| dispatch::unlocked(cx, jobs, id));
    }

    /// The job stays held until Redis will take it.
    fn blocked(&mut self, cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, cause: String) {
        let Some(held) = jobs.get_mut(id) else { return };
        if self.refusals.insert(cause.clone(), cx.now).is_none() {
            cx.note(Note::PlaceRefused { job: held.job.clone(), cause, is_held: true });
        }
        close(cx, held);
        jobs.advance(id, Stage::Blocked, cx.now);
    }

    /// Compares the table with what Redis holds, and plans whatever will make them agree.
    pub fn reconcile(
        &mut self,
        cx: &mut Context<'_>,
        jobs: &mut Jobs,
        fetching: &mut Fetching,
        history: History,
        resumed: Resumed,
    ) {
        let is_present = |id: &JobId| resumed.present.binary_search(id).is_ok();
        let ran = history.ran_unanswered.unwrap_or_default();
        for id in ran.done.into_iter().chain(ran.puts).filter(|id| !is_present(id)) {
            stored(cx, jobs, id, history.last);
        }
        self.forgotten.clear();
        for id in jobs.select(|_| true) {
            let Some(held) = jobs.get(id) else { continue };
            let stored_in = held.settlement.as_ref().map_or(0, |settlement| settlement.stored_in);
            match held.stage() {
                Stage::Closing if stored_in <= history.last => continue,
                Stage::Closing => _ = jobs.advance(id, Stage::Settling, cx.now),
                Stage::Settling | Stage::Unlocking => jobs.send_again(id),
                _ => {}
            }
            if !is_present(&id) {
                self.forgotten.insert(id);
            }
        }
        if !self.forgotten.is_empty() {
            cx.note(Note::WritingBack(self.forgotten.len()));
        }
        for taken in resumed.unknown {
            let counters = fetching.counters(cx, &taken.hold.source);
            self.disown(cx, jobs, taken, counters, history.is_intact);
        }
        self.renew_at = Some(cx.now);
        self.accounts.are_slots_in_doubt = true;
    }

    /// Lets go of a job that Redis holds for the pool, and the pool does not know.
    fn disown(
        &self,
        cx: &mut Context<'_>,
        jobs: &mut Jobs,
        Taken { hold, payload }: Taken,
        counters: Vec<Counter>,
        is_intact: bool,
    ) {
        let id = hold.id;
        let mut held = Held::fetched(cx, hold, 0, payload);
        held.counters = counters;
        // Redis may have lost the job's outcome. Its run then still counts against a rate limit.
        if !is_intact && held.hold.source.queue().is_some() {
            held.started_at = Some(cx.time);
        }
        // Redis may have gone back to an earlier hold on a job that the pool has since fetched again.
        let is_same = |other: &Held| !other.job.jid().is_empty() && other.job.jid() == held.job.jid();
        let is_copy = !is_intact && self.forgotten.iter().filter_map(|id| jobs.get(*id)).any(is_same);
        jobs.insert(held, Stage::SameJid);
        settle(cx, jobs, id, if is_copy { Outcome::Passed(None) } else { Outcome::HandedBack });
    }
}

/// The queue's name may have come from the payload, so trying again may never work.
fn bury(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, cause: String) {
    let Some(held) = jobs.get_mut(id) else { return };
    let Some(put) = held.settlement.as_mut().and_then(|settlement| settlement.put.as_mut()) else { return };
    put.place = Place::Dead;
    put.locking = None;
    put.tally = Tally::of(&held.job, Progress::Dead).map(Box::new);
    cx.note(Note::PlaceRefused { job: held.job.clone(), cause, is_held: false });
    jobs.send_again(id);
}

/// A twin that is dropped leaves its mark on the lock, so the lock must last until the run is over.
fn has_lasting_lock(held: &Held) -> bool {
    held.unique.as_ref().is_some_and(|unique| unique.rules.reschedule_once) && !settle::unlocks_at_start(held)
}

fn goes_first(held: &Held) -> bool {
    let put = held.settlement.as_ref().and_then(|settlement| settlement.put.as_ref());
    put.is_some_and(|put| matches!(put.place, Place::Front(_) | Place::Lane(_, End::Front)))
}

fn add_outcome(held: &Held, exchange: &mut Exchange, sent: &mut Sent, fetching: &mut Fetching) {
    let settlement = held.settlement.as_deref();
    match settlement.and_then(|settlement| settlement.put.clone()) {
        Some(put) => {
            exchange.puts.push((held.hold.clone(), put));
            sent.puts.push(held.hold.id);
        }
        None => {
            exchange.done.push(held.hold.clone());
            sent.done.push(held.hold.id);
        }
    }
    exchange.unlocks.extend(settlement.and_then(|settlement| settlement.unlock.clone()));
    if let Some(settlement) = settlement {
        exchange.renewals.extend(settlement.renewal.clone());
        exchange.tallies.extend(settlement.tally.clone());
        exchange.answers.extend(settlement.answer.map(|answer| (held.job.jid().into_owned(), answer)));
        wake_destinations(settlement, fetching);
    }
}

/// Redis does not tell a connection of its own pushes.
fn wake_destinations(settlement: &Settlement, fetching: &mut Fetching) {
    if let Some(Place::Front(queue) | Place::Back(queue)) = settlement.put.as_ref().map(|put| &put.place) {
        fetching.wake_queue(queue);
    }
    if let Some((queue, _)) = settlement.unlock.as_ref().and_then(|unlock| unlock.successor.as_ref()) {
        fetching.wake_queue(queue);
    }
}

fn stored(cx: &mut Context<'_>, jobs: &mut Jobs, id: JobId, number: u64) {
    let Some(held) = jobs.get_mut(id).filter(|held| held.has_thread()) else { return jobs.remove(id) };
    if let Some(settlement) = &mut held.settlement {
        settlement.stored_in = number;
    }
    close(cx, held);
    jobs.advance(id, Stage::Closing, cx.now);
}

/// Lets the job's thread go on to the death and error handlers.
fn close(cx: &mut Context<'_>, held: &mut Held) {
    let dead_job: Option<Option<Job>> = held.settlement.as_mut().and_then(|settlement| settlement.close.take());
    if let Some((runner, dead_job)) = held.runner().zip(dead_job) {
        cx.order(runner, Order::close(held.hold.id, dead_job.as_ref()));
    }
}

#[cfg(test)]
mod tests {
    use posse_protocol::{Locking, Put};

    use super::*;
    use crate::testing::Bench;

    /// Job 1 runs, and job 2 has failed in an exchange that got no answer. Returns what is then written back and put.
    fn mending(has_run: bool, present: &[u64]) -> (Vec<u64>, Vec<u64>) {
        let (mut bench, mut jobs, mut outcomes) = (Bench::new(), Jobs::default(), Outcomes::default());
        let mut fetching = Fetching::new(&bench.config);
        bench.run(&mut jobs, 1, "");
        let failed = bench.run(&mut jobs, 2, r#""retry":true"#);
        crate::failure::fail(&mut bench.cx(), &mut jobs, failed, Default::default(), None);
        let (_, sent) = outcomes.gather(&mut bench.cx(), &mut jobs, &mut fetching);

        let history = History { last: 0, ran_unanswered: has_run.then_some(sent), is_intact: true };
        let present = present.iter().copied().map(JobId).collect();
        let resumed = Resumed { exchange: 0, present, unknown: Vec::new(), is_tracking: true };
        outcomes.reconcile(&mut bench.cx(), &mut jobs, &mut fetching, history, resumed);
        let (exchange, _) = outcomes.gather(&mut bench.cx(), &mut jobs, &mut fetching);
        let written = exchange.write_backs.iter().map(|back| back.hold.id.0).collect();
        (written, exchange.puts.iter().map(|(hold, _)| hold.id.0).collect())
    }

    #[test]
    fn an_outcome_is_stored_once_whatever_became_of_its_exchange() {
        assert_eq!(mending(true, &[1]), (vec![], vec![]));
        assert_eq!(mending(false, &[1, 2]), (vec![], vec![2]));
        assert_eq!(mending(false, &[]), (vec![1, 2], vec![2]));
    }

    #[test]
    fn a_job_that_is_buried_for_a_broken_queue_takes_no_lock() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let id = bench.hold(&mut jobs, 1, "");
        let lock = Lock { digest: "d".into(), jid: "a".into(), ttl: Duration::from_secs(1) };
        let put = Put { locking: Some(Locking::Take(lock)), ..Place::Back("broken".into()).unchanged() };
        settle(&mut bench.cx(), &mut jobs, id, Outcome::Passed(Some(put)));
        bury(&mut bench.cx(), &mut jobs, id, "WRONGTYPE".into());
        let put = jobs.get(id).and_then(|held| held.settlement.as_ref()?.put.as_ref());
        assert!(matches!(put, Some(Put { place: Place::Dead, locking: None, .. })), "{put:?}");
    }

    #[test]
    fn a_refused_outcome_is_sent_again_every_five_seconds_and_reported_once_while_that_lasts() {
        let (mut bench, mut jobs, mut outcomes) = (Bench::new(), Jobs::default(), Outcomes::default());
        let mut fetching = Fetching::new(&bench.config);
        let id = bench.hold(&mut jobs, 1, "");
        settle(&mut bench.cx(), &mut jobs, id, Outcome::HandedBack);
        let mut refuse_after = |seconds| {
            outcomes.tend(&mut bench.after(seconds), &mut jobs);
            let (exchange, sent) = outcomes.gather(&mut bench.cx(), &mut jobs, &mut fetching);
            outcomes.confirm(&mut bench.cx(), &mut jobs, (sent, 1), vec![Moved::Blocked("NOPERM".into())]);
            (exchange.puts.len(), bench.seen() == "PlaceRefused")
        };
        assert_eq!(
            [0.0, 4.9, 0.1, 14.9, 15.0].map(&mut refuse_after),
            [(1, true), (0, false), (1, false), (1, false), (1, true)]
        );
    }

    #[test]
    fn a_forgotten_job_is_written_back_with_the_lock_that_it_would_have() {
        use posse_job::unique::{Deduplication, Until};
        for (until, members, has_jid, has_lock) in [
            (Until::Executed, r#""jid":"a""#, true, true),
            (Until::Executed, r#""retry_count":0"#, false, true),
            (Until::Executing, r#""jid":"a""#, true, false),
        ] {
            let (mut bench, mut jobs, mut outcomes) = (Bench::new(), Jobs::default(), Outcomes::default());
            let (mut fetching, mut held) =
                (Fetching::new(&bench.config), bench.taken(Source::Queue("default".into()), 1, members));
            let rules = Deduplication { until, ttl: 1.0, including_scheduled: false, reschedule_once: false };
            held.unique = posse_job::unique::Unique::of(&rules.mark(&held.job)).map(Box::new);
            jobs.insert(held, Stage::Running);
            let history = History { last: 0, ran_unanswered: None, is_intact: false };
            let resumed = Resumed { exchange: 0, present: Vec::new(), unknown: Vec::new(), is_tracking: true };
            assert!(!outcomes.has_any(&jobs));
            outcomes.reconcile(&mut bench.cx(), &mut jobs, &mut fetching, history, resumed);
            assert_eq!((bench.seen(), outcomes.has_any(&jobs)), ("WritingBack".into(), true));
            let (exchange, _) = outcomes.gather(&mut bench.cx(), &mut jobs, &mut fetching);
            assert_eq!((exchange.write_backs[0].has_jid, exchange.write_backs[0].lock.is_some()), (has_jid, has_lock));
            assert!(exchange.renewals.is_empty());
        }
    }

    #[test]
    fn a_job_that_redis_holds_unknown_to_the_pool_goes_back_unless_it_is_a_stale_copy() {
        for (is_intact, ours, theirs, goes_back) in
            [(false, "a", "a", false), (true, "a", "a", true), (false, "a", "b", true), (false, "", "", true)]
        {
            let (mut bench, mut jobs, mut outcomes) = (Bench::new(), Jobs::default(), Outcomes::default());
            let mut fetching = Fetching::new(&bench.config);
            bench.run(&mut jobs, 2, &format!(r#""jid":"{ours}""#));
            let Held { hold, job, .. } =
                bench.taken(Source::Queue("default".into()), 1, &format!(r#""jid":"{theirs}""#));
            let history = History { last: 0, ran_unanswered: None, is_intact };
            let resumed = Resumed {
                exchange: 0,
                present: Vec::new(),
                unknown: vec![Taken { hold, payload: Ok(job) }],
                is_tracking: true,
            };
            outcomes.reconcile(&mut bench.cx(), &mut jobs, &mut fetching, history, resumed);
            let (exchange, _) = outcomes.gather(&mut bench.cx(), &mut jobs, &mut fetching);
            assert_eq!((exchange.puts.len(), exchange.done.len()), if goes_back { (1, 0) } else { (0, 1) });
        }
    }

    #[test]
    fn only_an_outcome_that_a_thread_waits_for_is_urgent_and_only_a_bare_success_is_plain() {
        let kind = |source, is_counted: bool, outcome| {
            let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
            let mut held = bench.taken(source, 1, "");
            held.counters
                .extend(is_counted.then(|| Counter { subject: posse_protocol::Subject::Class("A".into()), key: None }));
            jobs.insert(held, Stage::Waiting);
            jobs.assign(JobId(1), Stage::Running, Some(posse_protocol::RunnerId::FIRST), bench.now);
            settle(&mut bench.cx(), &mut jobs, JobId(1), outcome);
            (Outcomes::is_urgent(&jobs), Outcomes::are_plain(&jobs))
        };
        let queue = || Source::Queue("default".into());
        assert_eq!(kind(queue(), false, Outcome::Done), (false, true));
        assert_eq!(kind(queue(), true, Outcome::Done), (false, false));
        assert_eq!(kind(Source::Lane(crate::testing::lane("A", "")), false, Outcome::Done), (false, false));
        let fate = posse_job::retry::Fate::Dead(Job::empty());
        assert_eq!(kind(queue(), false, Outcome::Failed { fate, close: Some(None) }), (true, false));
    }
}
