//! What follows from sidekiq-throttled's word on a job that is about to start.
//!
//! The gem keeps its own counts, and its procs run in Ruby. The pool only keeps the order: a lane gives one job at a
//! time, and one that is refused goes back to its front while the lane rests.

use std::time::Duration;

use posse_job::key::KeyId;
use posse_protocol::exchange::Verdict;
use posse_protocol::runner::Admission;
use posse_protocol::{JobId, Lane, Place, RunnerId, Waitlist};

use crate::context::Context;
use crate::dispatch;
use crate::exchanges::accounts::Accounts;
use crate::fetching::Fetching;
use crate::jobs::{Jobs, Stage};
use crate::settle::{Outcome, settle};

/// A limit may be a proc whose answer changes, so a job is asked after at least this often.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(crate) fn answered(
    cx: &mut Context<'_>,
    (jobs, fetching, accounts): (&mut Jobs, &mut Fetching, &mut Accounts),
    runner: RunnerId,
    id: JobId,
    admission: Admission,
) {
    let Some(held) = jobs.on(runner, id).filter(|held| matches!(held.stage(), Stage::Asking)) else { return };
    fetching.learn(cx, &held.job.class(), !matches!(admission, Admission::Needless));
    let verdict = match admission {
        Admission::Refused { seconds, is_for_all } => {
            let wait =
                seconds.map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default().min(LONGEST_WAIT));
            match held.hold.source.lane().filter(|lane| is_for_all && is_one_of_many(lane)) {
                // A job that has ended since the question may have freed the slot.
                Some(_) if wait.is_none() && accounts.last_ending >= held.since() => Verdict::Next,
                // However many lanes there are, one refusal speaks for them all.
                Some(lane) => {
                    fetching.refuse(cx.now, &lane.list, wait);
                    Verdict::Next
                }
                None => Verdict::Wait(wait),
            }
        }
        _ => Verdict::Next,
    };
    accounts.give_verdict(cx, held, fetching, verdict);
    match admission {
        Admission::Granted | Admission::Needless => {
            held.needs_admission = false;
            dispatch::start(cx, jobs, id, runner);
        }
        Admission::Diverted(queue) => settle(cx, jobs, id, Outcome::Passed(Some(Place::Back(queue).unchanged()))),
        Admission::Refused { .. } => settle(cx, jobs, id, Outcome::HandedBack),
    }
}

/// Whether the lane is that of one key, in a waitlist whose jobs all have the same rules.
fn is_one_of_many(lane: &Lane) -> bool {
    ![KeyId::NONE, KeyId::UNSORTED].contains(&lane.key) && *lane.list.class != *Waitlist::ANY_CLASS
}

#[cfg(test)]
mod tests {
    use posse_protocol::Source;

    use super::*;
    use crate::testing::{Bench, lane, stages, waitlist};

    /// The job's stage and its lane's verdict after this answer.
    fn outcome(from: Lane, admission: Admission) -> (String, Verdict) {
        let (mut bench, mut jobs, mut accounts) = (Bench::new(), Jobs::default(), Accounts::default());
        let (mut fetching, mut held) = (Fetching::new(&bench.config), bench.taken(Source::Lane(from), 1, ""));
        held.needs_admission = true;
        jobs.insert(held, Stage::Waiting);
        dispatch::start(&mut bench.cx(), &mut jobs, JobId(1), RunnerId::FIRST);
        assert_eq!(bench.seen(), "Admit");
        answered(&mut bench.cx(), (&mut jobs, &mut fetching, &mut accounts), RunnerId::FIRST, JobId(1), admission);
        (stages(&jobs), accounts.verdicts[0].1)
    }

    #[test]
    fn a_lane_waits_after_a_refusal_unless_that_speaks_for_all_the_lanes() {
        let refused = |seconds, is_for_all| Admission::Refused { seconds, is_for_all };
        let waits = |seconds: Option<u64>| ("Sett ".to_owned(), Verdict::Wait(seconds.map(Duration::from_secs)));
        assert_eq!(outcome(lane("A", "k"), Admission::Granted), ("Sent ".into(), Verdict::Next));
        assert_eq!(outcome(lane("A", "k"), Admission::Diverted("slow".into())), ("Sett ".into(), Verdict::Next));
        assert_eq!(outcome(lane("A", "k"), refused(None, true)), ("Sett ".into(), Verdict::Next));
        assert_eq!(outcome(lane("A", "k"), refused(None, false)), waits(None));
        assert_eq!(outcome(lane("A", "k"), refused(Some(1e9), false)), waits(Some(30)));
        for from in [lane("A", ""), lane("*", "k"), waitlist("A").unsorted()] {
            assert_eq!(outcome(from, refused(Some(2.0), true)), waits(Some(2)));
        }
    }
}
