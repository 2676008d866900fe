//! Showing stored jobs, a page at a time, while pools take them and move them about.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;
use std::time::Duration;

use bytes::Bytes;
use posse_job::key::KeyId;
use posse_protocol::Lane;

use crate::location::{Location, Scope, Stored};
use crate::reply::Reply;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys, old_waitlists};

static PAGE: Script = script!("page");
const MAX_PAGE: usize = 128;
const PAGE_BYTES: usize = 256 << 10;

/// The number of jobs to read at a time, which starts small in case they are huge.
pub(crate) struct PageSize(pub usize);

impl PageSize {
    pub const FIRST: Self = Self(2);

    pub fn adapt(&mut self, jobs: &[Stored]) {
        let bytes: usize = jobs.iter().map(|job| job.payload.len()).sum();
        self.0 = (jobs.len() * PAGE_BYTES / bytes.max(1)).clamp(1, MAX_PAGE).min(self.0 * 4);
    }
}

/// How far one key has been read.
struct Cursor {
    key: String,
    is_sorted: bool,
    size: PageSize,
    seen: usize,
    last: Option<Stored>,
}

impl Cursor {
    fn new(key: String, is_sorted: bool) -> Self {
        Self { key, is_sorted, size: PageSize::FIRST, seen: 0, last: None }
    }

    /// One for each key that a location's jobs may be in, in the order of running.
    fn all(location: &Location) -> Vec<Self> {
        if let Location::Set(set) = location {
            return vec![Self::new(set.key().into(), true)];
        }
        let lists = location.list().map(|source| keys::List::of(&source));
        let mut cursors =
            Vec::from_iter(lists.into_iter().flat_map(|list| [list.aside, list.key]).map(|key| Self::new(key, false)));
        if let Location::Lane(Lane { list, key: KeyId::UNSORTED }) = location {
            cursors.extend(old_waitlists::keys_of(list).into_iter().map(|old| Self::new(old.key, old.is_sorted)));
        }
        cursors
    }
}

struct Walk<V> {
    visit: V,
    cursors: HashMap<Location, Vec<Cursor>>,
    /// While pools are at work: the jobs that were seen in a queue, and may be met again in a waitlist.
    queued: Option<HashSet<u64>>,
    hasher: RandomState,
    is_over: bool,
}

impl Store {
    /// Shows each job, the next to run first, and changes nothing. It first waits for any command that is editing.
    pub async fn walk(
        &mut self,
        scope: &Scope,
        visit: impl FnMut(&Location, Stored) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        while self.command("EXISTS", words![keys::EDITOR]).await?.flag() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let pools = if scope.has_queues() { self.pools().await? } else { Vec::new() };
        let queued = (!pools.is_empty()).then(HashSet::new);
        let mut walk = Walk { visit, cursors: HashMap::new(), queued, hasher: RandomState::new(), is_over: false };

        // Jobs flow from sets to queues, and from those to waitlists. So waitlists are read first for their order, and
        // again last for what has joined them.
        self.advance(&mut walk, scope.sets.iter().copied().map(Location::Set).collect()).await?;
        let waitlists = self.waitlists_in(scope).await?;
        self.advance(&mut walk, waitlists).await?;
        let queues = self.queues_in(scope).await?;
        self.advance(&mut walk, queues).await?;
        if pools.is_empty() || walk.is_over {
            return Ok(());
        }
        self.await_transit(&pools).await?;
        let waitlists = self.waitlists_in(scope).await?;
        self.advance(&mut walk, waitlists).await?;
        for waiting in self.processes().await?.into_iter().flat_map(|process| process.waiting) {
            if scope.covers(&waiting.queue) {
                let stored = Stored { payload: Bytes::from(waiting.payload), score: None };
                walk.show(&Location::Pool(waiting.queue, waiting.awaits), stored);
            }
        }
        Ok(())
    }

    /// Reads each location to its end, from wherever the walk had got to in it.
    async fn advance<V>(&mut self, walk: &mut Walk<V>, locations: Vec<Location>) -> Result<(), Error>
    where
        V: FnMut(&Location, Stored) -> ControlFlow<()>,
    {
        for location in locations {
            let mut cursors = walk.cursors.remove(&location).unwrap_or_else(|| Cursor::all(&location));
            for cursor in &mut cursors {
                let has_tickets = cursor.is_sorted && !matches!(location, Location::Set(_));
                while !walk.is_over
                    && let jobs = self.next_page(cursor).await?
                    && !jobs.is_empty()
                {
                    for job in jobs {
                        walk.show(&location, if has_tickets { without_ticket(job) } else { job });
                    }
                }
            }
            if matches!(location, Location::Lane(_)) {
                walk.cursors.insert(location, cursors);
            }
        }
        Ok(())
    }

    async fn next_page(&mut self, cursor: &mut Cursor) -> Result<Vec<Stored>, Error> {
        let mut call = PAGE.call().with("key", &cursor.key).with("is_sorted", cursor.is_sorted);
        if let Some(Stored { payload, score }) = &cursor.last {
            let (last, score) = (call.payload(payload.clone()), score.unwrap_or_default());
            call = call.with("last", last).with("score", score.to_string()).with("seen", cursor.seen);
        }
        let mut reply = self.eval(call.with("count", cursor.size.0)).await?;
        let found = reply.field("jobs");
        let jobs = if cursor.is_sorted { members(found) } else { elements(found) };
        cursor.size.adapt(&jobs);
        if let Some(last) = jobs.last() {
            cursor.seen = reply.field("seen").count() + jobs.len();
            cursor.last = Some(last.clone());
        }
        Ok(jobs)
    }
}

impl<V: FnMut(&Location, Stored) -> ControlFlow<()>> Walk<V> {
    fn show(&mut self, location: &Location, job: Stored) {
        let is_repeat = match (location, &mut self.queued) {
            (Location::Queue(_), Some(queued)) => {
                queued.insert(self.hasher.hash_one(&job.payload));
                false
            }
            (Location::Lane(_), Some(queued)) => queued.contains(&self.hasher.hash_one(&job.payload)),
            _ => false,
        };
        self.is_over = self.is_over || (!is_repeat && (self.visit)(location, job).is_break());
    }
}

fn without_ticket(Stored { payload, .. }: Stored) -> Stored {
    Stored { payload: old_waitlists::without_ticket(&payload), score: None }
}

pub(crate) fn elements(reply: Reply) -> Vec<Stored> {
    reply.items().filter_map(|item| Some(Stored { payload: item.bytes()?, score: None })).collect()
}

pub(crate) fn members(reply: Reply) -> Vec<Stored> {
    reply
        .pairs()
        .filter_map(|(member, score)| Some(Stored { payload: member.bytes()?, score: score.float() }))
        .collect()
}
