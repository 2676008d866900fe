//! Jobs whose keys take a moment to read: from compressed arguments, or by a proc in Ruby.
//!
//! The jobs behind such a job in its queue wait with it, so that each key keeps its order.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::key::KeyId;
use posse_job::{Job, compression};
use posse_protocol::runner::{Kind, Order, Throttle};
use posse_protocol::{JobId, RunnerId};

use crate::context::Context;
use crate::effect::Effect;
use crate::failure::hand_back;
use crate::fetching::{Fetching, Known, Route, key_path};
use crate::jobs::{Held, Jobs, Stage};
use crate::runners::Runners;

/// After this long a job goes with those that have no key. Its limits hold all the same.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Sorting {
    lines: BTreeMap<QueueName, VecDeque<JobId>>,
    known: BTreeMap<JobId, Known>,
    /// The queues that Redis keeps other pools from.
    reserved: BTreeSet<QueueName>,
}

impl Sorting {
    pub fn reserve(&mut self, queue: &QueueName) {
        self.reserved.insert(queue.clone());
    }

    /// Whether other pools are waiting for this one to say that it is done.
    pub fn is_urgent(&self) -> bool {
        self.reserved.iter().any(|queue| !self.lines.contains_key(queue))
    }

    pub fn take_sorted(&mut self) -> Vec<QueueName> {
        self.reserved.extract_if(.., |queue| !self.lines.contains_key(queue)).collect()
    }

    pub fn has(&self, id: JobId) -> bool {
        self.known.contains_key(&id)
    }

    pub fn is_behind_another(&self, held: &Held) -> bool {
        held.hold.source.lane().is_none()
            && held.hold.source.queue().is_some_and(|queue| self.lines.contains_key(queue))
    }

    pub fn add(&mut self, jobs: &mut Jobs, fetching: &mut Fetching, held: Held, known: Known) {
        fetching.block(&held.queue(), true);
        self.lines.entry(held.queue()).or_default().push_back(held.hold.id);
        self.known.insert(held.hold.id, known);
        jobs.insert(held, Stage::Sorting);
    }

    /// Begins to find out what is not known of a job.
    pub fn enquire(cx: &mut Context<'_>, runners: &Runners, held: &Held) {
        match compression::is_compressed(&held.job) {
            true => cx.emit(Effect::Inflate(held.hold.id, held.job.clone())),
            false => classify(cx, runners.serving(Kind::Ruby), held.hold.id, &held.job),
        }
    }

    /// `job` is `None` if it is damaged. It will fail when it starts.
    pub fn inflated(&mut self, cx: &mut Context<'_>, held: &Held, job: Option<Job>, ruby: Option<RunnerId>) {
        let Some(known) = self.known.get_mut(&held.hold.id) else { return };
        known.key =
            Some(key_path(cx.config, held).zip(job.as_ref()).map_or(KeyId::NONE, |(path, job)| path.id_in(job)));
        match job {
            Some(job) => classify(cx, ruby, held.hold.id, &job),
            None => known.throttle = Some(None),
        }
    }

    pub fn classified(&mut self, id: JobId, throttle: Option<Throttle>) {
        if let Some(known) = self.known.get_mut(&id) {
            known.throttle = Some(throttle);
        }
    }

    /// Takes the next job whose route is known out of the table.
    pub fn next(
        &mut self,
        cx: &mut Context<'_>,
        jobs: &mut Jobs,
        fetching: &mut Fetching,
    ) -> Option<(Held, Route, Known)> {
        let (queue, id, route) = self.lines.iter().find_map(|(queue, line)| {
            let id = *line.front()?;
            let (held, known) = (jobs.get(id)?, self.known.get_mut(&id)?);
            if cx.is_due(held.since() + PATIENCE) {
                known.key = known.key.or(compression::is_compressed(&held.job).then_some(KeyId::NONE));
                known.throttle.get_or_insert_with(|| fetching.may_be_throttled(held).then(Throttle::default));
            }
            let route = fetching.route(cx, held, known);
            (route != Route::Unknown).then(|| (queue.clone(), id, route))
        })?;
        let line = self.lines.get_mut(&queue)?;
        line.pop_front();
        if line.is_empty() {
            self.lines.remove(&queue);
            fetching.block(&queue, false);
        }
        Some((*jobs.take(id)?, route, self.known.remove(&id)?))
    }

    /// No answer will come.
    pub fn give_up(&mut self, cx: &mut Context<'_>, jobs: &mut Jobs, fetching: &mut Fetching) {
        std::mem::take(&mut self.known).into_keys().for_each(|id| hand_back(cx, jobs, id));
        std::mem::take(&mut self.lines).keys().for_each(|queue| fetching.block(queue, false));
    }
}

fn classify(cx: &mut Context<'_>, ruby: Option<RunnerId>, id: JobId, job: &Job) {
    if let Some(runner) = ruby {
        cx.order(runner, Order::Classify { id, job: job.as_str().into() });
    }
}

#[cfg(test)]
mod tests {
    use posse_config::Flow;
    use posse_protocol::Source;

    use super::*;
    use crate::testing::{Bench, lane, stages};

    #[test]
    fn jobs_leave_in_order_as_their_keys_are_read_and_the_queue_stays_reserved_until_then() {
        let (mut bench, mut jobs, mut sorting) = (Bench::new(), Jobs::default(), Sorting::default());
        let queue = QueueName::from("default");
        bench.settings().queues.insert(queue.clone(), Flow { fair_by: "args.0".parse().ok(), ..Flow::default() });
        let mut fetching = Fetching::new(&bench.config);
        sorting.reserve(&queue);
        for id in 1..=3 {
            let held = bench.taken(Source::Queue(queue.clone()), id, r#""compressed":true,"args":["x"]"#);
            assert_eq!(sorting.is_behind_another(&held), id > 1);
            sorting.add(&mut jobs, &mut fetching, held, Known::default());
        }
        assert!(!sorting.is_behind_another(&bench.taken(Source::Lane(lane("A", "")), 4, "")));
        assert_eq!((sorting.is_urgent(), sorting.take_sorted()), (false, vec![]));

        let inflated = Job::parse(br#"{"args":["acme"]}"#).ok();
        sorting.inflated(&mut bench.cx(), jobs.get(JobId(2)).unwrap(), inflated, None);
        let mut next_after =
            |seconds| sorting.next(&mut bench.after(seconds), &mut jobs, &mut fetching).map(|(_, route, _)| route);
        let routes = [None, Some(Route::Lane(lane("*", ""))), Some(Route::Lane(lane("*", "acme")))];
        assert_eq!([4.9, 0.1, 0.0].map(&mut next_after), routes);

        sorting.give_up(&mut bench.cx(), &mut jobs, &mut fetching);
        assert_eq!((stages(&jobs), sorting.has(JobId(3))), ("Sett ".into(), false));
        assert_eq!((sorting.is_urgent(), sorting.take_sorted(), sorting.is_urgent()), (true, vec![queue], false));
    }
}
