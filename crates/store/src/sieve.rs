//! Walking stored jobs, and moving some of them, in batches that never hold Redis for long.
//!
//! Redis can take from the middle of a list only by searching it. So a queue is sifted from its front: each job either
//! moves, or is set aside in another list, which goes back to the front at the end. If the sieve dies first, the next
//! one puts those jobs back, and so does any pool after ten seconds.

use std::{fmt, ops::ControlFlow};

use bytes::Bytes;
use posse_catalog::QueueName;

use crate::script::{Script, args, script};
use crate::{Error, Moved, Origin, Place, Put, Set, Store, Ticket, Transfer, Waitlist, keys, reply::Reply};

static RESTORE: Script = script!("common", "restore");
const MAX_PAGE: usize = 128;
const PAGE_BYTES: usize = 256 << 10;

/// Somewhere that jobs wait.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Location {
    Queue(QueueName),
    Waitlist(Waitlist),
    Set(Set),
}

impl Location {
    fn key(&self) -> String {
        match self {
            Self::Waitlist(list) => list.key(),
            other => other.to_string(),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Queue(queue) => f.write_str(&keys::queue(queue)),
            Self::Waitlist(list) => write!(f, "waitlist:{}", list.queue),
            Self::Set(set) => f.write_str(set.key()),
        }
    }
}

/// A stored job.
#[derive(Clone, Debug)]
pub struct Stored {
    pub payload: Bytes,
    /// In a set, when it is due or when it died.
    pub score: Option<f64>,
    /// In a waitlist, its place.
    pub ticket: Option<Ticket>,
}

impl Stored {
    /// The job in a member of a sorted set.
    fn within(&self, location: &Location) -> Self {
        let Location::Waitlist(_) = location else { return self.clone() };
        let (ticket, payload) = Ticket::split(&self.payload, self.score.unwrap_or_default());
        Self { payload, score: None, ticket: Some(ticket) }
    }
}

/// Chooses which jobs move, and hears how that goes.
pub trait Sieve {
    /// Where the job should go; `None` leaves it. It may be asked more than once about a job.
    fn choose(&mut self, stored: &Stored) -> Option<Put>;

    /// A job that was chosen has been dealt with.
    fn moved(&mut self, stored: &Stored, to: &Put, result: Moved);

    /// Asked between batches.
    fn is_cancelled(&self) -> bool;
}

/// The number of jobs to read at a time, which starts small in case they are huge.
struct Page(usize);

impl Page {
    fn adapt(&mut self, jobs: &[Stored]) {
        let bytes: usize = jobs.iter().map(|job| job.payload.len()).sum();
        self.0 = (jobs.len() * PAGE_BYTES / bytes.max(1)).clamp(1, MAX_PAGE).min(self.0 * 4);
    }
}

impl Store {
    pub async fn size(&mut self, location: &Location) -> Result<usize, Error> {
        let command = if matches!(location, Location::Queue(_)) { "LLEN" } else { "ZCARD" };
        Ok(self.command(command, args![location.key()]).await?.count())
    }

    /// Everywhere that a job waits in this queue, in the order of running. With `None`, in any queue.
    pub async fn queue_locations(&mut self, queue: Option<&QueueName>) -> Result<Vec<Location>, Error> {
        let lists =
            self.controls().await?.waitlists.into_iter().filter(|list| queue.is_none_or(|name| *name == list.queue));
        let queues = match queue {
            Some(queue) => [queue.clone()].into(),
            None => self.full_queues().await?,
        };
        Ok(lists.map(Location::Waitlist).chain(queues.into_iter().map(Location::Queue)).collect())
    }

    /// Shows each job, the next to run first, and changes nothing. Jobs that come or go meanwhile may be missed.
    pub async fn walk(
        &mut self,
        location: &Location,
        mut visit: impl FnMut(Stored) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let (mut page, mut seen) = (Page(2), 0);
        loop {
            let jobs = match location {
                Location::Queue(_) => self.in_line(location, seen, &mut page).await?,
                Location::Set(_) | Location::Waitlist(_) => {
                    let range = args![location.key(), seen, seen + page.0 - 1, "WITHSCORES"];
                    let members = members(self.command("ZRANGE", range).await?);
                    page.adapt(&members);
                    members.iter().map(|member| member.within(location)).collect()
                }
            };
            seen += jobs.len();
            if jobs.is_empty() || jobs.into_iter().try_for_each(&mut visit).is_break() {
                return Ok(());
            }
        }
    }

    /// Moves the jobs that the sieve chooses, each in one atomic step. The others keep their order.
    pub async fn sift(&mut self, location: &Location, sieve: &mut impl Sieve) -> Result<(), Error> {
        match location {
            Location::Set(set) => self.sift_set(location, |member| Origin::Member(*set, member), sieve).await,
            Location::Waitlist(list) => {
                self.sift_set(location, |member| Origin::Waiting(list.clone(), member), sieve).await
            }
            Location::Queue(queue) => {
                self.restore_asides().await?;
                let result = self.sift_queue(queue, sieve).await;
                result.and(self.restore_asides().await)
            }
        }
    }

    /// Puts back the jobs that a sieve has set aside.
    pub async fn restore_asides(&mut self) -> Result<(), Error> {
        while self.eval(&RESTORE, args![], args![]).await?.count() > 0 {}
        Ok(())
    }

    async fn sift_set(
        &mut self,
        location: &Location,
        origin: impl Fn(Bytes) -> Origin,
        sieve: &mut impl Sieve,
    ) -> Result<(), Error> {
        let (mut page, mut cursor) = (Page(2), "0".to_owned());
        while !sieve.is_cancelled() {
            let [next, found] = self.command("ZSCAN", args![location.key(), cursor, "COUNT", page.0]).await?.split();
            let jobs = members(found);
            page.adapt(&jobs);
            let moves = jobs.into_iter().filter_map(|member| {
                let job = member.within(location);
                Some((Transfer { to: sieve.choose(&job)?, from: origin(member.payload) }, job))
            });
            self.make(moves.collect(), sieve).await?;
            cursor = next.text();
            if cursor == "0" {
                break;
            }
        }
        Ok(())
    }

    async fn sift_queue(&mut self, queue: &QueueName, sieve: &mut impl Sieve) -> Result<(), Error> {
        let location = Location::Queue(queue.clone());
        let (mut page, mut left) = (Page(2), self.reach(&location, sieve).await?);
        while left > 0 && !sieve.is_cancelled() {
            let mut jobs = self.in_line(&location, 0, &mut page).await?;
            jobs.truncate(left);
            if jobs.is_empty() {
                break;
            }
            let moves = jobs.into_iter().map(|job| {
                let to = sieve.choose(&job).unwrap_or_else(|| Place::Aside(queue.clone()).unchanged());
                (Transfer { from: Origin::Front(location.to_string(), job.payload.clone()), to }, job)
            });
            left -= self.make(moves.collect(), sieve).await?;
        }
        Ok(())
    }

    /// How far from the front the last chosen job is. Reading from the back, pushes cause repeats but no misses.
    async fn reach(&mut self, location: &Location, sieve: &mut impl Sieve) -> Result<usize, Error> {
        let (mut page, mut passed, size) = (Page(2), 0, self.size(location).await?);
        while !sieve.is_cancelled() {
            let jobs = elements(self.command("LRANGE", args![location, passed, passed + page.0 - 1]).await?);
            page.adapt(&jobs);
            match jobs.iter().position(|job| sieve.choose(job).is_some()) {
                Some(position) => return Ok(size.max(self.size(location).await?).saturating_sub(passed + position)),
                None if jobs.is_empty() => break,
                None => passed += jobs.len(),
            }
        }
        Ok(0)
    }

    /// Makes the transfers, and returns how many were made.
    async fn make(&mut self, moves: Vec<(Transfer, Stored)>, sieve: &mut impl Sieve) -> Result<usize, Error> {
        let (transfers, jobs): (Vec<_>, Vec<_>) = moves.into_iter().unzip();
        let results = self.transfer(&transfers).await?;
        for ((transfer, job), result) in transfers.iter().zip(&jobs).zip(&results) {
            if !matches!(transfer.to.place, Place::Aside(_)) {
                sieve.moved(job, &transfer.to, result.clone());
            }
        }
        match transfers.iter().zip(&results).find(|(_, result)| **result == Moved::Blocked) {
            Some((transfer, _)) => {
                Err(Error::Refused(format!("the key for {:?} holds another type of value", transfer.to.place)))
            }
            None => Ok(results.iter().filter(|result| **result == Moved::Done).count()),
        }
    }

    /// A page of a queue, after the first `skipped` in line.
    async fn in_line(&mut self, location: &Location, skipped: usize, page: &mut Page) -> Result<Vec<Stored>, Error> {
        let (first, last) = (-((skipped + page.0) as i64), -(skipped as i64) - 1);
        let mut jobs = elements(self.command("LRANGE", args![location, first, last]).await?);
        jobs.reverse();
        page.adapt(&jobs);
        Ok(jobs)
    }
}

fn elements(reply: Reply) -> Vec<Stored> {
    reply.items().filter_map(|item| Some(Stored { payload: item.bytes()?, score: None, ticket: None })).collect()
}

/// Members with scores, which come in pairs or in one flat list.
fn members(reply: Reply) -> Vec<Stored> {
    let mut flat = reply.items().flat_map(|item| if item.is_list() { item.items().collect() } else { vec![item] });
    std::iter::from_fn(|| Some(Stored { payload: flat.next()?.bytes()?, score: flat.next()?.float(), ticket: None }))
        .collect()
}
