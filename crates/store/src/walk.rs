//! Showing stored jobs, a page at a time, while pools take them and move them about.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;
use std::time::Duration;

use bytes::Bytes;
use posse_protocol::Set;
use serde::Deserialize;

use crate::location::{Form, Location, Part, Scope, Stored};
use crate::reply::Payload;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys, old_waitlists};

static PAGE: Script = script!("page");
static READ_LISTS: Script = script!("read_lists");
const MAX_PAGE: usize = 128;
const PAGE_BYTES: usize = 256 << 10;

/// The number of jobs to read at a time, which starts small in case they are huge.
pub(crate) struct PageSize(pub usize);

impl PageSize {
    pub const FIRST: Self = Self(2);

    pub fn adapt<'a>(&mut self, jobs: impl IntoIterator<Item = &'a Stored>) {
        let (count, bytes) =
            jobs.into_iter().fold((0, 0), |(count, bytes), job| (count + 1, bytes + job.payload.len()));
        if count > 0 {
            self.0 = (count * PAGE_BYTES / bytes.max(1)).clamp(1, MAX_PAGE).min(self.0 * 4);
        }
    }
}

/// How far a key that is too long for one page has been read.
struct Cursor {
    seen: usize,
    last: Stored,
}

#[derive(Deserialize)]
struct Page {
    seen: usize,
    jobs: Vec<Payload>,
    scores: Vec<f64>,
}

struct Walk<V> {
    visit: V,
    size: PageSize,
    cursors: HashMap<String, Cursor>,
    /// While pools are at work: the jobs that were shown in a queue or a lane, and may be met again in a lane.
    shown: Option<HashSet<u64>>,
    hasher: RandomState,
    is_rereading: bool,
    is_over: bool,
}

impl Store {
    /// Shows each job, the next to run first, and changes nothing. It first waits for any command that is editing.
    pub async fn walk(
        &mut self,
        scope: &Scope,
        visit: impl FnMut(&Location, Stored) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        while self.command("EXISTS", words![keys::EDITOR]).await? {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let pools = if scope.has_queues() { self.pools().await? } else { Vec::new() };
        let mut walk = Walk {
            visit,
            size: PageSize::FIRST,
            cursors: HashMap::new(),
            shown: (!pools.is_empty()).then(HashSet::new),
            hasher: RandomState::new(),
            is_rereading: false,
            is_over: false,
        };

        // Jobs flow from sets to queues, and from those to lanes. So lanes are read first for their order, and again
        // last for what has joined them.
        let set = |set: &Set| Part { location: Location::Set(*set), key: set.key().into(), form: Form::Set };
        self.advance(&mut walk, &Vec::from_iter(scope.sets.iter().map(set))).await?;
        let lanes = self.lanes_in(scope).await?;
        self.advance(&mut walk, &lanes).await?;
        let queues = Vec::from_iter(self.queues_in(scope).await?.iter().flat_map(Part::all_of_queue));
        self.advance(&mut walk, &queues).await?;
        if pools.is_empty() || walk.is_over {
            return Ok(());
        }
        self.await_transit(&pools).await?;
        walk.is_rereading = true;
        let lanes = self.lanes_in(scope).await?;
        self.advance(&mut walk, &lanes).await?;

        let processes = self.processes().await?;
        for waiting in self.waiting_in_pools(&processes).await? {
            if scope.covers(&waiting.queue) {
                let stored = Stored { payload: Bytes::from(waiting.payload), score: None };
                walk.show(&Location::Pool(waiting.queue, waiting.awaits), stored);
            }
        }
        Ok(())
    }

    /// Reads each part to its end, from wherever the walk had got to in it.
    async fn advance<V>(&mut self, walk: &mut Walk<V>, mut parts: &[Part]) -> Result<(), Error>
    where
        V: FnMut(&Location, Stored) -> ControlFlow<()>,
    {
        while let Some(first) = parts.first().filter(|_| !walk.is_over) {
            let may_be_short = |part: &&Part| part.form == Form::List && !walk.cursors.contains_key(&part.key);
            let keys = parts.iter().take_while(may_be_short).map(|part| part.key.as_str());
            let short = self.read_short_lists(keys, &mut walk.size).await?;
            let count = short.len();
            for (part, jobs) in parts.iter().zip(short) {
                for job in jobs {
                    walk.show(&part.location, job);
                }
            }
            if count == 0 {
                self.read_pages(walk, first).await?;
            }
            parts = &parts[count.max(1)..];
        }
        Ok(())
    }

    /// Reads as many of these lists, whole, as fit one page. That is none if the first is too long.
    pub(crate) async fn read_short_lists(
        &mut self,
        keys: impl Iterator<Item = &str>,
        size: &mut PageSize,
    ) -> Result<Vec<Vec<Stored>>, Error> {
        let keys = Vec::from_iter(keys.take(MAX_PAGE));
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let lists: Vec<Vec<Payload>> = self.eval(READ_LISTS.call().with("lists", keys).with("count", size.0)).await?;
        let lists = Vec::from_iter(lists.into_iter().map(elements));
        size.adapt(lists.iter().flatten());
        Ok(lists)
    }

    async fn read_pages<V>(&mut self, walk: &mut Walk<V>, part: &Part) -> Result<(), Error>
    where
        V: FnMut(&Location, Stored) -> ControlFlow<()>,
    {
        while !walk.is_over {
            let mut call = PAGE.call().with("key", &part.key).with("is_sorted", part.form != Form::List);
            if let Some(Cursor { seen, last }) = walk.cursors.get(&part.key) {
                let position = call.payload(last.payload.clone());
                call = call.with("last", position).with("score", last.score.unwrap_or_default().to_string());
                call = call.with("seen", seen);
            }
            let Page { seen, jobs, scores } = self.eval(call.with("count", walk.size.0)).await?;
            let mut scores = scores.into_iter();
            let jobs =
                Vec::from_iter(jobs.into_iter().map(|Payload(payload)| Stored { payload, score: scores.next() }));
            let Some(last) = jobs.last().cloned() else { break };
            walk.cursors.insert(part.key.clone(), Cursor { seen: seen + jobs.len(), last });
            walk.size.adapt(&jobs);
            for job in jobs {
                let job = if part.form == Form::Tickets { old_waitlists::without_ticket(&job) } else { job };
                walk.show(&part.location, job);
            }
        }
        Ok(())
    }
}

impl<V: FnMut(&Location, Stored) -> ControlFlow<()>> Walk<V> {
    fn show(&mut self, location: &Location, job: Stored) {
        let is_repeat = match (location, &mut self.shown) {
            (Location::Queue(_) | Location::Lane(_), Some(shown)) => {
                let hash = self.hasher.hash_one(&job.payload);
                if !self.is_rereading {
                    shown.insert(hash);
                }
                self.is_rereading && shown.contains(&hash)
            }
            _ => false,
        };
        self.is_over = self.is_over || (!is_repeat && (self.visit)(location, job).is_break());
    }
}

pub(crate) fn elements(payloads: Vec<Payload>) -> Vec<Stored> {
    payloads.into_iter().map(|Payload(payload)| Stored { payload, score: None }).collect()
}
