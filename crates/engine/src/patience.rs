//! Which jobs have waited too long to keep, or can no longer start.
//!
//! A job goes back to the front of its queue, so none may go before those behind it. A line therefore goes as one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use posse_job::suspect::Suspect;
use posse_protocol::{JobId, Moment, RunnerId};

use crate::context::Context;
use crate::effect::Effect;
use crate::failure::hand_back;
use crate::jobs::{Held, Jobs, Stage};
use crate::runners::Runners;

/// A job that waits behind a busy pool must start within this time, since another pool may be idle.
pub(crate) const PATIENCE: Duration = Duration::from_millis(90);
/// How long the procs in a class's throttle get to say whether its job may start.
const ANSWER_LIMIT: Duration = Duration::from_secs(60);

/// Hands back what has waited too long or can no longer start, and ends the isolation of suspects that have done well.
/// Says whether it did either.
pub(crate) fn tend(cx: &mut Context<'_>, jobs: &mut Jobs, runners: &Runners, is_working: bool) -> bool {
    let late_lines = last_deadlines(jobs).into_iter().filter(|(_, deadline)| cx.is_due(*deadline));
    let mut late_runners: BTreeSet<_> = late_lines.map(|((runner, _), _)| runner).collect();
    let stale = jobs.select(|held| match held.stage() {
        Stage::Waiting | Stage::Isolating | Stage::SameJid | Stage::Asking | Stage::Unlocking | Stage::Inflating
            if !is_working =>
        {
            true
        }
        Stage::Waiting if held.logged_failure.is_some() => cx.is_due(held.since() + cx.config.settings.boot_timeout),
        Stage::Waiting => cx.is_due(held.since() + PATIENCE),
        // The copy ahead of it has left without running.
        Stage::SameJid => !jobs.is_jid_running(held),
        Stage::Isolating => runners.cannot_isolate(cx, held.kind, held.since()),
        Stage::Asking => held.runner() != runners.serving(held.kind) || cx.is_due(held.since() + ANSWER_LIMIT),
        Stage::Unlocking | Stage::Inflating => held.runner() != runners.serving(held.kind),
        Stage::Sent { start_by, is_ahead: false } if cx.is_due(*start_by) => {
            late_runners.extend(held.runner());
            false
        }
        _ => false,
    });
    go_back(cx, jobs, &stale);
    late_runners.into_iter().for_each(|runner| cx.emit(Effect::Sync(runner)));

    let mut has_done_well = |held: &&Held| {
        let probation = Suspect::of(&held.job).and_then(|suspect| suspect.probation());
        held.is_running() && probation.is_some_and(|probation| cx.is_due(held.since() + probation))
    };
    let cleared: Vec<_> = jobs.isolated().filter(&mut has_done_well).map(|held| held.hold.id).collect();
    cleared.iter().for_each(|id| jobs.end_isolation(*id));
    !(stale.is_empty() && cleared.is_empty())
}

/// Hands back the jobs that a runner had not started by this moment, and now never will.
pub(crate) fn take_back(cx: &mut Context<'_>, jobs: &mut Jobs, runners: &mut Runners, runner: RunnerId, at: Moment) {
    let lines = last_deadlines(jobs);
    let is_line_late = |held: &Held| lines.get(&(runner, held.capsule)).is_some_and(|deadline| *deadline <= at);
    let mut missed = None;
    let late = jobs.select(|held| match held.stage() {
        _ if held.runner() != Some(runner) => false,
        Stage::Sent { is_ahead: true, .. } => is_line_late(held),
        Stage::Sent { start_by, .. } if *start_by <= at => {
            missed = Some(held.since());
            true
        }
        _ => false,
    });
    go_back(cx, jobs, &late);
    if let Some(sent) = missed {
        runners.missed_start(cx, runner, sent);
    }
}

fn go_back(cx: &mut Context<'_>, jobs: &mut Jobs, late: &[JobId]) {
    if late.is_empty() {
        return;
    }
    for id in late {
        jobs.get_mut(*id).into_iter().for_each(|held| held.is_late = true);
        hand_back(cx, jobs, *id);
    }
    follow(cx, jobs);
}

/// Hands back the jobs in line behind late ones that Redis has yet to hear of. A fetch under way may bring more.
pub(crate) fn follow(cx: &mut Context<'_>, jobs: &mut Jobs) {
    let late = jobs.unsent().iter().filter_map(|id| jobs.get(*id)).filter(|held| held.is_late);
    let sources: BTreeSet<_> = late.map(|held| &held.hold.source).collect();
    if sources.is_empty() {
        return;
    }
    let is_plain = |held: &Held| matches!(held.stage(), Stage::Waiting) && held.logged_failure.is_none();
    for id in jobs.select(|held| is_plain(held) && sources.contains(&held.hold.source)) {
        hand_back(cx, jobs, id);
    }
}

/// Whether a job that is queued in a runner has missed its start. More behind it would put off its going back.
pub(crate) fn is_line_late(jobs: &Jobs, capsule: usize, now: Moment) -> bool {
    let first = jobs.iter().filter(|held| held.capsule == capsule).find_map(deadline_ahead);
    first.is_some_and(|deadline| deadline <= now)
}

/// For each runner and capsule, the moment from which none of the jobs that are queued there can start.
fn last_deadlines(jobs: &Jobs) -> BTreeMap<(RunnerId, usize), Moment> {
    let mut lines = BTreeMap::new();
    for held in jobs.iter() {
        if let (Some(runner), Some(deadline)) = (held.runner(), deadline_ahead(held)) {
            let last = lines.entry((runner, held.capsule)).or_insert(deadline);
            *last = deadline.max(*last);
        }
    }
    lines
}

fn deadline_ahead(held: &Held) -> Option<Moment> {
    if let Stage::Sent { start_by, is_ahead: true } = held.stage() { Some(*start_by) } else { None }
}

#[cfg(test)]
mod tests {
    use posse_protocol::runner::{Ended, Ending};

    use super::*;
    use crate::capacity::Capacity;
    use crate::dispatch::dispatch;
    use crate::testing::{Bench, stages};

    /// A pool whose four threads are busy.
    struct Busy {
        bench: Bench,
        jobs: Jobs,
        runners: Runners,
    }

    impl Busy {
        fn new() -> Self {
            let (mut bench, mut jobs) = (Bench::new(), Jobs::default());
            let mut runners = Runners::new(&bench.cx());
            runners.ready(&mut bench.cx(), RunnerId::FIRST);
            (1..=4).for_each(|id| _ = bench.run(&mut jobs, id, ""));
            Self { bench, jobs, runners }
        }

        fn fetch(&mut self, members: &str) {
            let Self { bench, jobs, runners } = self;
            let id = jobs.iter().count() as u64 + 1;
            bench.hold(jobs, id, members);
            follow(&mut bench.cx(), jobs);
            dispatch(&mut bench.cx(), jobs, runners, &Capacity::new(&Bench::new().config));
        }

        /// The stages of the jobs that were fetched.
        fn after(&mut self, seconds: f64) -> String {
            let Self { bench, jobs, runners } = self;
            tend(&mut bench.after(seconds), jobs, runners, true);
            if bench.saw("Sync") {
                let now = bench.now;
                take_back(&mut bench.cx(), jobs, runners, RunnerId::FIRST, now);
            }
            stages(jobs).replace("Runn ", "")
        }
    }

    #[test]
    fn no_job_goes_back_while_a_later_one_could_still_be_put_in_front_of_it() {
        let compressed = r#""compressed":true,"args":["x"]"#;
        for (members, before) in
            [(["", ""], "Sent Sent "), (["", compressed], "Sett Sett "), ([compressed, compressed], "Sett Sett ")]
        {
            let mut pool = Busy::new();
            pool.fetch(members[0]);
            pool.after(0.05);
            pool.fetch(members[1]);
            assert_eq!(pool.after(0.05), before, "{members:?}");
            assert_eq!(pool.after(0.05), "Sett Sett ", "{members:?}");
        }
    }

    #[test]
    fn what_a_fetch_under_way_brings_goes_back_with_the_jobs_before_it() {
        let mut pool = Busy::new();
        pool.fetch("");
        pool.after(0.1);
        pool.fetch("");
        pool.jobs.take_unsent();
        pool.fetch("");
        assert_eq!(pool.after(0.0), "Sett Sett Sent ");
    }

    #[test]
    fn a_job_that_its_runner_declines_at_the_last_moment_keeps_its_place() {
        let mut pool = Busy::new();
        pool.fetch("");
        pool.fetch("");
        let Busy { bench, jobs, .. } = &mut pool;
        let ended = Ended { id: JobId(5), ending: Ending::Declined, micros: 0, cpu_micros: None, fields: None };
        jobs.start(RunnerId::FIRST, ended.id, bench.now);
        crate::runs::ended(&mut bench.cx(), jobs, RunnerId::FIRST, ended);
        assert_eq!([0.05, 0.05].map(|seconds| pool.after(seconds)), ["Sent Sent ", "Sett Sett "]);
    }

    #[test]
    fn a_late_job_is_not_kept_waiting_by_a_stream_of_new_ones() {
        let mut pool = Busy::new();
        for _ in 0..3 {
            pool.fetch("");
            pool.after(0.05);
        }
        assert_eq!(pool.after(0.0), "Sett Sett Sett ");
    }

    #[test]
    fn a_copy_does_not_wait_for_a_run_that_has_gone_elsewhere() {
        let Busy { bench, jobs, runners } = &mut Busy::new();
        let first = bench.run(jobs, 5, r#""jid":"a""#);
        [6, 7].into_iter().for_each(|id| _ = bench.hold(jobs, id, r#""jid":"a""#));
        dispatch(&mut bench.cx(), jobs, runners, &Capacity::new(&Bench::new().config));
        hand_back(&mut bench.cx(), jobs, first);
        tend(&mut bench.after(0.1), jobs, runners, true);
        assert_eq!(stages(jobs).replace("Runn ", ""), "Sett Sett Sett ");
    }

    #[test]
    fn a_job_that_is_being_made_ready_goes_back_if_its_runner_or_its_pool_stops_serving() {
        for stage in [|| Stage::Asking, || Stage::Unlocking, || Stage::Inflating] {
            for (runner, is_working, goes_back) in [(1, true, false), (2, true, true), (1, false, true)] {
                let Busy { bench, jobs, runners } = &mut Busy::new();
                let id = bench.hold(jobs, 5, "");
                jobs.assign(id, stage(), Some(RunnerId(runner)), bench.now);
                assert_eq!(tend(&mut bench.after(59.0), jobs, runners, is_working), goes_back);
                let is_asking = matches!(jobs.get(id).unwrap().stage(), Stage::Asking);
                assert_eq!(tend(&mut bench.after(1.0), jobs, runners, is_working), is_asking);
            }
        }
    }

    #[test]
    fn a_suspect_is_isolated_until_it_is_well_past_the_point_of_its_last_crash() {
        let Busy { bench, jobs, runners } = &mut Busy::new();
        let [_, waiting] = [5, 6].map(|id| bench.run(jobs, id, r#""posse_crash":{"crashes":2,"ran":1}"#));
        jobs.advance(waiting, Stage::Settling, bench.now);
        let changes =
            [3.9, 0.1].map(|seconds| (tend(&mut bench.after(seconds), jobs, runners, true), jobs.isolated().count()));
        assert_eq!(changes, [(false, 1), (true, 0)]);
    }
}
