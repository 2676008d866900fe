//! Changing stored jobs, in batches that never hold Redis for long.
//!
//! Redis can take from the middle of a list only by searching it. So a list is edited from its front: each job either
//! moves, or is set aside in another list, which goes back to the front at the end. Commands take turns, so that none
//! misses the jobs that another has aside. If one dies, the next puts those back, and so does any pool.

use std::ops::ControlFlow;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_protocol::{Controls, Moved, Place, Put, Set, Source};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::location::{Location, Scope, Stored};
use crate::recovery::READ_BYTES;
use crate::script::{Call, Script, script, words};
use crate::store::Store;
use crate::transfer::{Origin, Transfer};
use crate::walk::{PageSize, elements, members};
use crate::{Error, keys};

static TURN: Script = script!("turn");
static RELEASE: Script = script!("release", "controls", "waitlists", "lanes");

/// How long a turn outlasts a command that dies, and how often it is prolonged.
const TURN_LASTS: Duration = Duration::from_secs(10);
const TURN_RENEWAL: Duration = Duration::from_secs(1);
/// Pools may hand back jobs that were in their hands during a pass, so passes are repeated while they find any.
const MAX_PASSES: usize = 3;

/// Chooses which jobs move, and hears how that goes.
pub trait Edit {
    /// Where the job should go; `None` leaves it. It may be asked more than once about a job.
    fn choose(&mut self, location: &Location, stored: &Stored) -> Option<Put>;

    /// A job that was chosen has been moved, or dropped for its twin.
    fn moved(&mut self, location: &Location, to: &Put);

    /// Asked between batches.
    fn is_cancelled(&self) -> bool;
}

/// A command that changes stored jobs.
pub struct Editor<'a> {
    store: &'a mut Store,
    token: String,
    renewed: Option<Instant>,
    moved: usize,
}

impl<'a> Editor<'a> {
    pub fn new(store: &'a mut Store) -> Self {
        Self { store, token: posse_job::Jid::random().to_string(), renewed: None, moved: 0 }
    }

    /// Moves the jobs that `edit` chooses, each in one atomic step. The others keep their order.
    pub async fn edit(mut self, scope: &Scope, edit: &mut impl Edit) -> Result<(), Error> {
        let result = self.passes(scope, edit).await;
        result.and(self.finish().await)
    }

    /// Moves the jobs of every waitlist and lane to the front of their queue, in order. Returns how many.
    pub async fn release(mut self) -> Result<usize, Error> {
        self.take_turn(|| false).await?;
        let (controls, mut released) = (self.upgraded_controls().await?, 0);
        for list in controls.waitlists.into_keys() {
            let size = self.store.lanes(&list).await?.size;
            let call = || RELEASE.call().with("name", keys::waitlist_name(&list));
            released += self.release_list(&list.queue, size, call).await?;
        }
        self.finish().await.map(|()| released)
    }

    async fn upgraded_controls(&mut self) -> Result<Controls, Error> {
        let controls = self.store.controls().await?;
        if self.store.upgrade_waitlists(&controls).await? { self.store.controls().await } else { Ok(controls) }
    }

    /// It stops soon after `size` jobs, as a daemon that is still running would put them back for ever.
    async fn release_list(&mut self, queue: &QueueName, size: usize, call: impl Fn() -> Call) -> Result<usize, Error> {
        let (queue, mut released) = (keys::List::of(&Source::Queue(queue.clone())), 0);
        while released <= size {
            self.take_turn(|| false).await?;
            match self.store.eval(call().with("queue", &queue).with("budget", READ_BYTES)).await?.count() {
                0 => break,
                count => released += count,
            }
        }
        Ok(released)
    }

    /// Jobs flow from sets to queues, and from those to waitlists, so each is listed only when its time comes.
    async fn passes(&mut self, scope: &Scope, edit: &mut impl Edit) -> Result<(), Error> {
        self.take_turn(|| edit.is_cancelled()).await?;
        for set in &scope.sets {
            self.edit_set(*set, edit).await?;
        }
        for pass in 0..if scope.has_queues() { MAX_PASSES } else { 0 } {
            let (before, pools) = (self.moved, self.store.pools().await?);
            for queue in self.store.queues_in(scope).await? {
                self.edit_list(&queue, edit).await?;
            }
            self.store.await_transit(&pools).await?;
            self.upgraded_controls().await?;
            for waitlist in self.store.waitlists_in(scope).await? {
                self.edit_list(&waitlist, edit).await?;
            }
            if pools.is_empty() || (pass > 0 && self.moved == before) {
                break;
            }
        }
        Ok(())
    }

    async fn edit_set(&mut self, set: Set, edit: &mut impl Edit) -> Result<(), Error> {
        let (location, mut size, mut cursor) = (Location::Set(set), PageSize::FIRST, "0".to_owned());
        while self.take_turn(|| edit.is_cancelled()).await? {
            let [next, found] = self.store.command("ZSCAN", words![set.key(), cursor, "COUNT", size.0]).await?.split();
            let jobs = members(found);
            size.adapt(&jobs);
            let chosen = |job: Stored| {
                Some(Transfer { to: edit.choose(&location, &job)?, from: Origin::Member(set, job.payload) })
            };
            let transfers: Vec<_> = jobs.into_iter().filter_map(chosen).collect();
            if self.make(&location, &transfers, edit).await?.is_some() {
                cursor = next.text();
                if cursor == "0" {
                    break;
                }
            }
        }
        Ok(())
    }

    async fn edit_list(&mut self, location: &Location, edit: &mut impl Edit) -> Result<(), Error> {
        let Some(source) = location.list() else { return Ok(()) };
        while self.try_list(location, &source, edit).await?.is_continue() {}
        self.store.restore_asides(&self.token).await
    }

    /// It must be tried again if the turn was lost midway, since the jobs that were aside are then back in front.
    async fn try_list(
        &mut self,
        location: &Location,
        source: &Source,
        edit: &mut impl Edit,
    ) -> Result<ControlFlow<()>, Error> {
        let key = keys::of(source);
        let (mut size, mut left) = (PageSize::FIRST, self.reach(location, &key, edit).await?);
        while left > 0 && !edit.is_cancelled() {
            if !self.keep_turn().await? {
                return Ok(ControlFlow::Continue(()));
            }
            let jobs = elements(self.store.command("LRANGE", words![key, -(size.0.min(left) as i64), -1]).await?);
            size.adapt(&jobs);
            let transfer = |job: Stored| Transfer {
                to: edit.choose(location, &job).unwrap_or_else(|| Place::Aside(source.clone()).unchanged()),
                from: Origin::Front(key.clone(), job.payload),
            };
            let transfers: Vec<_> = jobs.into_iter().rev().map(transfer).collect();
            match self.make(location, &transfers, edit).await? {
                None => return Ok(ControlFlow::Continue(())),
                Some(_) if transfers.is_empty() => break,
                Some(made) => left -= made,
            }
        }
        Ok(ControlFlow::Break(()))
    }

    /// How far from the front the last chosen job is. Reading from the back, pushes cause repeats but no misses.
    async fn reach(&mut self, location: &Location, key: &str, edit: &mut impl Edit) -> Result<usize, Error> {
        let (mut size, mut passed) = (PageSize::FIRST, 0);
        while self.take_turn(|| edit.is_cancelled()).await? {
            let length = self.store.command("LLEN", words![key]).await?.count();
            let jobs = elements(self.store.command("LRANGE", words![key, passed, passed + size.0 - 1]).await?);
            size.adapt(&jobs);
            if let Some(position) = jobs.iter().position(|job| edit.choose(location, job).is_some()) {
                let length = length.max(self.store.command("LLEN", words![key]).await?.count());
                return Ok(length.saturating_sub(passed + position));
            } else if jobs.is_empty() {
                break;
            }
            passed += jobs.len();
        }
        Ok(0)
    }

    /// Returns how many of the transfers were made; `None` if the turn has been lost.
    async fn make(
        &mut self,
        location: &Location,
        transfers: &[Transfer],
        edit: &mut impl Edit,
    ) -> Result<Option<usize>, Error> {
        let editor = self.named();
        let Some(results) = self.store.transfer_if(transfers, |call| call.with("editor", editor)).await? else {
            self.renewed = None;
            return Ok(None);
        };
        let (mut made, mut refusal) = (0, None);
        for (Transfer { to, .. }, result) in transfers.iter().zip(results) {
            match result {
                Moved::Gone => {}
                Moved::Blocked(cause) => refusal = Some(cause),
                Moved::Done | Moved::Duplicate(_) => {
                    made += 1;
                    if !matches!(to.place, Place::Aside(_)) {
                        self.moved += 1;
                        edit.moved(location, to);
                    }
                }
            }
        }
        refusal.map_or(Ok(Some(made)), |cause| Err(Error::Refused(cause)))
    }

    // ---- Taking turns

    /// Waits for the turn, or prolongs it. False if the command was cancelled.
    async fn take_turn(&mut self, is_cancelled: impl Fn() -> bool) -> Result<bool, Error> {
        while !is_cancelled() {
            if self.keep_turn().await? {
                return Ok(true);
            }
            if self.ask_for_turn().await? {
                return self.store.restore_asides(&self.token).await.map(|()| true);
            }
            sleep(Duration::from_millis(50)).await;
        }
        Ok(false)
    }

    /// Says whether the turn has been ours all along.
    async fn keep_turn(&mut self) -> Result<bool, Error> {
        match self.renewed.map(|renewed| renewed.elapsed()) {
            Some(age) if age < TURN_RENEWAL => Ok(true),
            Some(age) if age < TURN_LASTS - TURN_RENEWAL => self.ask_for_turn().await,
            _ => Ok(false),
        }
    }

    async fn ask_for_turn(&mut self) -> Result<bool, Error> {
        let (asked, call) = (Instant::now(), TURN.call().with("editor", self.named()));
        let is_ours = self.store.eval(call.with("lasts", TURN_LASTS.as_millis() as u64)).await?.flag();
        self.renewed = is_ours.then_some(asked);
        Ok(is_ours)
    }

    async fn finish(self) -> Result<(), Error> {
        self.store.restore_asides(&self.token).await?;
        self.store.eval(TURN.call().with("editor", self.named())).await.map(drop)
    }

    fn named(&self) -> Value {
        json!({ "key": keys::EDITOR, "token": self.token })
    }
}
