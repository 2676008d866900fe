//! The check that the size and latency which operators are told are the true ones.

use std::collections::BTreeSet;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use posse_job::Timestamp;
use posse_protocol::{DeadLimits, StoreError};
use posse_store::{Link, Overview, Reply, Store};

use super::World;
use crate::ledger::{Entry, Spot};
use crate::redis::{Server, Value};
use crate::scenario::Happening;
use crate::time::{both_clocks, seconds};

/// A way to Redis that takes no time, so that nothing moves while the figures are read.
struct InstantLink<'a, 'b> {
    server: &'a mut Server<'b>,
    now: Timestamp,
}

impl Link for InstantLink<'_, '_> {
    async fn send(&mut self, command: &'static str, words: Vec<Bytes>) -> Result<Result<Reply, String>, StoreError> {
        Ok(self.server.run(self.now.as_micros(), command, &words, None))
    }

    async fn begin_session(&mut self) -> Result<bool, StoreError> {
        Ok(false)
    }

    fn disconnect(&mut self) {}

    fn now(&self) -> Timestamp {
        self.now
    }
}

impl World<'_> {
    pub fn check_figures(&mut self) {
        let now = both_clocks(self.now()).time;
        let has_pauses = self.scenario.script.iter().any(|(_, happening)| matches!(happening, Happening::Pause(..)));
        for queue in self.overview(now).queues.iter().filter(|queue| self.scenario.queues.contains(&queue.name)) {
            let is_its = |entry: &&Entry| entry.job.queue() == queue.name;
            let (mut size, mut oldest) = (0, Duration::ZERO);
            for (key, jids) in &self.ledger.contents {
                let jobs = Vec::from_iter(jids.iter().map(|jid| &self.ledger.jobs[jid]).filter(is_its));
                match (Spot::of(key), jobs.first()) {
                    (Some(Spot::Queue | Spot::Lane), Some(_)) => {
                        size += jobs.len();
                        oldest = oldest.max(self.wait_of_next(key, now));
                    }
                    (Some(Spot::Held), _) if self.has_lapsed(key, now) => size += jobs.len(),
                    _ => {}
                }
            }
            assert_eq!(queue.total(), size, "the size of {}", queue.name);
            assert!(queue.oldest.abs_diff(oldest) < seconds(0.001), "{queue:?} has a job that is {oldest:?} old");
            assert!(queue.latency == queue.oldest || (has_pauses && queue.latency < queue.oldest), "{queue:?}");
        }
    }

    fn overview(&mut self, now: Timestamp) -> Overview {
        let mut store = Store::over(InstantLink { server: &mut self.server, now }, DeadLimits::default());
        let queues = BTreeSet::from_iter(self.scenario.queues.iter().cloned());
        let reading = pin!(store.overview(queues, &self.scenario.config.settings.router.catalog));
        match reading.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(overview) => overview.unwrap(),
            Poll::Pending => unreachable!("the link never waits"),
        }
    }

    /// As in Sidekiq, a list has waited for as long as its next job has.
    fn wait_of_next(&self, list: &Bytes, now: Timestamp) -> Duration {
        let keyspace = self.server.keyspace();
        let Some(Value::List(payloads)) = keyspace.values.get(list) else { return Duration::ZERO };
        let job = posse_job::Job::parse(payloads.back().unwrap()).unwrap();
        now.since(job.time("enqueued_at").unwrap())
    }

    /// Whether the lease of the pool with this hash had run out by the last whole second.
    fn has_lapsed(&self, held: &[u8], now: Timestamp) -> bool {
        let keyspace = self.server.keyspace();
        let Some(Value::Sorted(leases)) = keyspace.values.get(&b"posse:1:leases"[..]) else { return false };
        let whole_second = now.as_secs_f64().floor() * 1000.0;
        leases.iter().any(|(ends_at, identity)| held.ends_with(identity) && *ends_at <= whole_second)
    }
}
