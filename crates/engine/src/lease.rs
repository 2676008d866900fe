//! When to beat, what to say, and when to recover other pools.

use std::collections::BTreeMap;
use std::time::Duration;

use posse_protocol::beat::{Awaits, Beat, Pulse, Waiting, Work};
use posse_protocol::{Identity, JobId, Moment, StoreError};

use crate::context::Context;
use crate::effect::{Effect, Note};
use crate::exchanges::retry_wait;
use crate::jobs::{Held, Jobs, Stage};

const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);
/// A job that has run or waited this long is worth an early beat, so that people can see it.
const NOTABLE: Duration = Duration::from_millis(300);
const NOTABLE_TROUBLE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Lease {
    /// The runs that Redis has yet to count, and those among them in the beat that is unanswered.
    counts: Counts,
    in_flight: Option<Counts>,
    sent_at: Moment,
    next_at: Moment,
    /// Whether the last beat said that the pool was quiet, and its notable jobs.
    shown: (bool, Vec<(JobId, Option<Awaits>)>),
    has_beaten: bool,
    /// Whether the runner, the trouble or the controls have changed since the last beat.
    pub is_outdated: bool,
    /// What has kept the pool from taking jobs for more than a moment, and since when anything has.
    trouble: Option<String>,
    troubled_since: Option<Moment>,
    failures: u32,
    refusal: Option<String>,
    /// Whether that refusal is of the lease itself, and not only of what people see.
    is_denied: bool,

    /// When each pool was first seen with a lapsed lease.
    lapsed: BTreeMap<Identity, Moment>,
    /// What kept this pool from Redis may have kept others too, so until then it recovers nobody.
    recover_from: Moment,
    is_recovering: bool,
}

#[derive(Clone, Copy, Default)]
struct Counts {
    processed: u64,
    failed: u64,
}

impl Lease {
    pub fn has_beaten(&self) -> bool {
        self.has_beaten
    }

    /// Why the lease cannot be renewed. Jobs that were taken without one could never be recovered.
    pub fn denial(&self) -> Option<&str> {
        self.refusal.as_deref().filter(|_| self.is_denied)
    }

    pub fn is_beating(&self) -> bool {
        self.in_flight.is_some()
    }

    pub fn count(&mut self, has_failed: bool) {
        self.counts.processed += 1;
        self.counts.failed += u64::from(has_failed);
    }

    /// The gap in a handover is too short to be worth showing.
    pub fn note_trouble(&mut self, cx: &mut Context<'_>, trouble: Option<String>) {
        self.troubled_since = trouble.as_ref().map(|_| self.troubled_since.unwrap_or(cx.now));
        let lasting = trouble.filter(|_| self.troubled_since.is_some_and(|since| cx.is_due(since + NOTABLE_TROUBLE)));
        self.is_outdated |= lasting != self.trouble;
        self.trouble = lasting;
    }

    pub fn tend(&mut self, cx: &mut Context<'_>, jobs: &Jobs, is_quiet: bool) {
        if self.is_beating() {
            return;
        }
        let is_shown = |held: &&Held| is_working(held) || awaits(held).is_some();
        let notable = jobs.iter().filter(is_shown).filter(|held| cx.is_due(held.since() + NOTABLE));
        let news = (is_quiet, notable.map(|held| (held.hold.id, awaits(held))).collect());
        let is_early = (news != self.shown || self.is_outdated)
            && self.failures == 0
            && cx.is_due(self.sent_at + SHORTEST_INTERVAL);
        if is_early || cx.is_due(self.next_at) {
            cx.emit(Effect::Beat(self.beat(jobs, is_quiet)));
            self.in_flight = Some(self.counts);
            self.shown = news;
            self.is_outdated = false;
            self.sent_at = cx.now;
        }
    }

    pub fn beat(&self, jobs: &Jobs, is_quiet: bool) -> Box<Beat> {
        let work = jobs.iter().filter(|held| is_working(held)).filter_map(|held| {
            Some(Work {
                id: held.hold.id,
                thread: held.thread,
                queue: held.queue(),
                started_at: held.started_at?,
                job: held.job.clone(),
            })
        });
        let waiting = jobs
            .iter()
            .filter_map(|held| Some(Waiting { awaits: awaits(held)?, queue: held.queue(), job: held.job.clone() }));
        let Counts { processed, failed } = self.counts;
        let trouble = self.trouble.clone();
        Box::new(Beat { is_quiet, trouble, work: work.collect(), waiting: waiting.collect(), processed, failed })
    }

    pub fn answered(&mut self, cx: &mut Context<'_>, pulse: Pulse) {
        let counted = self.in_flight.take().unwrap_or_default();
        self.counts.processed -= counted.processed;
        self.counts.failed -= counted.failed;
        self.has_beaten = true;
        self.is_denied = false;
        self.failures = 0;
        self.next_at = self.sent_at + (cx.config.settings.lease / 6).min(LONGEST_INTERVAL);
        self.refused(cx, pulse.refusal);
        self.recover(cx, pulse.lapsed, pulse.has_stray_jobs);
    }

    pub fn failed(&mut self, cx: &mut Context<'_>, error: &StoreError) {
        self.in_flight = None;
        self.failures += 1;
        self.next_at = cx.now + retry_wait(error, self.failures);
        self.recover_from = cx.now + cx.config.settings.lease;
        if let StoreError::Refused(cause) = error {
            self.is_denied = true;
            self.refused(cx, Some(cause.clone()));
        }
    }

    pub fn recovered(&mut self) {
        self.is_recovering = false;
    }

    fn refused(&mut self, cx: &mut Context<'_>, refusal: Option<String>) {
        if let (Some(cause), None) = (&refusal, &self.refusal) {
            cx.note(Note::BeatRefused(cause.clone()));
        }
        self.refusal = refusal;
    }

    /// A pool must be seen lapsed twice. If Redis itself was frozen, its beat is waiting in a socket just as ours was.
    fn recover(&mut self, cx: &mut Context<'_>, lapsed: Vec<Identity>, has_stray_jobs: bool) {
        let second_look = (cx.config.settings.lease / 8).min(Duration::from_secs(1));
        let (mut seen, mut certain) = (BTreeMap::new(), Vec::new());
        for identity in lapsed {
            let since = self.lapsed.get(&identity).copied().unwrap_or(cx.now);
            let recover_at = self.recover_from.max(since + second_look);
            if self.sent_at >= recover_at {
                certain.push(identity.clone());
            } else {
                self.next_at = self.next_at.min(recover_at);
            }
            seen.insert(identity, since);
        }
        self.lapsed = seen;
        if (has_stray_jobs || !certain.is_empty()) && !std::mem::replace(&mut self.is_recovering, true) {
            cx.emit(Effect::Recover { lapsed: certain, has_stray_jobs });
        }
    }
}

fn is_working(held: &Held) -> bool {
    matches!(held.stage(), Stage::Running | Stage::Failing(_))
}

fn awaits(held: &Held) -> Option<Awaits> {
    match held.stage() {
        Stage::SameJid => Some(Awaits::SameJid),
        Stage::Isolating => Some(Awaits::EmptyRunner),
        Stage::Waiting if held.logged_failure.is_some() => Some(Awaits::Hooks),
        Stage::Due => Some(Awaits::ClientMiddleware),
        Stage::Blocked => Some(Awaits::Redis),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Bench;

    /// The second at which a pool is recovered that every beat finds lapsed.
    fn recovered_at(was_cut_off: bool) -> Option<usize> {
        let (mut bench, mut lease) = (Bench::new(), Lease::default());
        if was_cut_off {
            lease.failed(&mut bench.cx(), &StoreError::Unavailable("no reply".into()));
        }
        (1..100).find(|_| {
            lease.tend(&mut bench.after(1.0), &Jobs::default(), false);
            if bench.saw("Beat") {
                lease.answered(&mut bench.cx(), Pulse { lapsed: vec!["a:1:b".into()], ..Pulse::default() });
            }
            bench.saw("Recover")
        })
    }

    #[test]
    fn another_pool_is_recovered_at_a_second_look_and_not_just_after_an_outage() {
        assert_eq!([false, true].map(recovered_at), [Some(2), Some(30)]);
    }

    /// The tenths of a second, in the first twelve seconds, at which a pool beats. `change` may act before each.
    fn beats(lease_seconds: u64, mut change: impl FnMut(usize, &mut Bench, &mut Lease, &mut Jobs)) -> Vec<usize> {
        let (mut bench, mut lease, mut jobs) = (Bench::new(), Lease::default(), Jobs::default());
        bench.settings().lease = Duration::from_secs(lease_seconds);
        let beats_at = |tenth: &usize| {
            bench.after(0.1);
            change(*tenth, &mut bench, &mut lease, &mut jobs);
            lease.tend(&mut bench.cx(), &jobs, false);
            lease.is_beating() && {
                lease.answered(&mut bench.cx(), Pulse::default());
                true
            }
        };
        (0..120).filter(beats_at).collect()
    }

    #[test]
    fn a_pool_beats_six_times_a_lease_and_at_least_every_five_seconds() {
        assert_eq!(beats(24, |_, _, _, _| {}), [0, 40, 80]);
        assert_eq!(beats(600, |_, _, _, _| {}), [0, 50, 100]);
    }

    #[test]
    fn a_job_or_a_trouble_that_lasts_is_shown_in_an_early_beat() {
        let job_at = |start, stage: fn() -> Stage| {
            move |tenth, bench: &mut Bench, _: &mut Lease, jobs: &mut Jobs| {
                if tenth == start {
                    let id = bench.run(jobs, 1, "");
                    jobs.advance(id, stage(), bench.now);
                }
            }
        };
        assert_eq!(beats(600, job_at(10, || Stage::Running)), [0, 13, 63, 113]);
        assert_eq!(beats(600, job_at(1, || Stage::SameJid)), [0, 5, 55, 105]);
        assert_eq!(beats(600, job_at(1, || Stage::Settling)), [0, 50, 100]);
        let troubled = |tenth, bench: &mut Bench, lease: &mut Lease, _: &mut Jobs| {
            lease.note_trouble(&mut bench.cx(), (10..40).contains(&tenth).then(|| "is stuck".into()));
        };
        assert_eq!(beats(600, troubled), [0, 30, 40, 90]);
    }

    #[test]
    fn a_failed_beat_is_tried_again_later_each_time_and_never_early() {
        let (mut bench, mut lease) = (Bench::new(), Lease::default());
        for _ in 0..2 {
            lease.failed(&mut bench.cx(), &StoreError::Unavailable(String::new()));
        }
        lease.is_outdated = true;
        let beats = [0.019, 0.001].map(|seconds| {
            lease.tend(&mut bench.after(seconds), &Jobs::default(), false);
            bench.seen()
        });
        assert_eq!(beats, ["", "Beat"]);
    }

    #[test]
    fn a_refusal_of_only_what_people_see_is_reported_and_stops_no_work() {
        let (mut bench, mut lease) = (Bench::new(), Lease::default());
        for note in ["BeatRefused", ""] {
            lease.answered(&mut bench.cx(), Pulse { refusal: Some("WRONGTYPE".into()), ..Pulse::default() });
            assert_eq!((bench.seen().as_str(), lease.denial()), (note, None));
        }
    }

    #[test]
    fn a_beat_says_what_each_job_waits_for_in_the_pool() {
        let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
        let stages = [Stage::SameJid, Stage::Isolating, Stage::Due, Stage::Blocked, Stage::Waiting, Stage::Waiting];
        for (id, stage) in (1..).zip(stages) {
            let id = bench.hold(&mut jobs, id, "");
            jobs.advance(id, stage, bench.now);
        }
        jobs.get_mut(JobId(6)).unwrap().logged_failure = Some(Box::default());
        let awaited = Lease::default().beat(&jobs, false).waiting.into_iter().map(|waiting| waiting.awaits);
        use Awaits::*;
        assert_eq!(Vec::from_iter(awaited), [SameJid, EmptyRunner, ClientMiddleware, Redis, Hooks]);
    }

    #[test]
    fn the_second_look_at_a_lapsed_pool_comes_after_an_eighth_of_a_lease() {
        let (mut bench, mut lease) = (Bench::new(), Lease::default());
        bench.settings().lease = Duration::from_secs(4);
        lease.tend(&mut bench.cx(), &Jobs::default(), false);
        lease.answered(&mut bench.cx(), Pulse { lapsed: vec!["a:1:b".into()], ..Pulse::default() });
        assert_eq!((lease.next_at - bench.now).as_millis(), 500);
    }
}
