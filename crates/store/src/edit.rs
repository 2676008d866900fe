//! Changing stored jobs, in batches that never hold Redis for long.
//!
//! Redis can take from the middle of a list only by searching it. So a list is edited from its front: each job either
//! moves, or is set aside in another list, which goes back to the front at the end. Pools take from that list first,
//! so the order holds meanwhile. Commands take turns, so that none misses the jobs that another has aside. If one dies,
//! the next puts those back, and so does any pool.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_protocol::{Moved, Place, Put, Set};
use tokio::time::{Instant, sleep};

use crate::location::{Form, Location, Part, Scope, Stored};
use crate::one_move::Origin;
use crate::reply::Payload;
use crate::script::{Call, Script, script, words};
use crate::store::Store;
use crate::transfer::Transfer;
use crate::walk::{PageSize, elements};
use crate::{Error, keys};

static TURN: Script = script!("turn");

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

    /// Whether jobs go to other queues, where they must arrive in the order in which they would have run.
    fn moves_between_queues(&self) -> bool {
        false
    }
}

/// A command that changes stored jobs.
pub struct Editor<'a> {
    store: &'a mut Store,
    token: String,
    renewed: Option<Instant>,
    moved: usize,
    /// The queue from which pools are to hold back no job for now.
    reserved: Option<QueueName>,
}

impl<'a> Editor<'a> {
    pub fn new(store: &'a mut Store) -> Self {
        Self { store, token: posse_job::Jid::random().to_string(), renewed: None, moved: 0, reserved: None }
    }

    /// Moves the jobs that `edit` chooses, each in one atomic step. The others keep their order.
    pub async fn edit(mut self, scope: &Scope, edit: &mut impl Edit) -> Result<(), Error> {
        let result = self.passes(scope, edit).await;
        result.and(self.finish().await)
    }

    /// Jobs flow from sets to queues, and from those to waitlists, so each is listed only when its time comes.
    async fn passes(&mut self, scope: &Scope, edit: &mut impl Edit) -> Result<(), Error> {
        self.take_turn(|| edit.is_cancelled()).await?;
        for set in &scope.sets {
            self.edit_set(*set, edit).await?;
        }
        if edit.moves_between_queues() {
            self.edit_in_order(scope, edit).await?;
        }
        for pass in 0..if scope.has_queues() { MAX_PASSES } else { 0 } {
            let (before, pools) = (self.moved, self.store.pools().await?);
            for queue in self.store.queues_in(scope).await? {
                self.edit_list(&Location::Queue(queue), edit).await?;
            }
            self.store.await_transit(&pools).await?;
            self.edit_lanes(scope, edit).await?;
            if pools.is_empty() || (pass > 0 && self.moved == before) {
                break;
            }
        }
        Ok(())
    }

    /// A queue's lanes have its earlier jobs, so they go first. Meanwhile no job may pass from the queue to them.
    async fn edit_in_order(&mut self, scope: &Scope, edit: &mut impl Edit) -> Result<(), Error> {
        let waitlists = self.store.upgraded_controls().await?.waitlists.into_keys();
        for queue in BTreeSet::from_iter(waitlists.map(|list| list.queue).filter(|queue| scope.covers(queue))) {
            self.reserved = Some(queue.clone());
            self.ask_for_turn().await?;
            let pools = self.store.pools().await?;
            self.store.await_transit(&pools).await?;
            self.edit_lanes(&Scope { queues: Some(vec![queue.clone()]), ..scope.clone() }, edit).await?;
            self.edit_list(&Location::Queue(queue), edit).await?;
            let call = self.unreserving().with("lasts", TURN_LASTS.as_millis() as u64);
            self.store.eval::<bool>(call).await?;
        }
        Ok(())
    }

    /// Short lanes are read and changed many at a time.
    async fn edit_lanes(&mut self, scope: &Scope, edit: &mut impl Edit) -> Result<(), Error> {
        self.store.upgraded_controls().await?;
        let mut lanes = self.store.lanes_in(scope).await?;
        lanes.retain(|part| part.form == Form::List && keys::source_of(&part.key).is_some());
        let (mut lanes, mut size) = (&lanes[..], PageSize::FIRST);
        while !lanes.is_empty() && self.take_turn(|| edit.is_cancelled()).await? {
            let short = self.store.read_short_lists(lanes.iter().map(|lane| lane.key.as_str()), &mut size).await?;
            let (read, rest) = lanes.split_at(short.len().max(1));
            if short.is_empty() || !self.edit_short_lanes(read, short, edit).await? {
                for lane in read {
                    self.edit_list_by(&mut size, &lane.location, edit).await?;
                }
            }
            lanes = rest;
        }
        Ok(())
    }

    /// Says whether every job was still where it had been read.
    async fn edit_short_lanes(
        &mut self,
        lanes: &[Part],
        jobs: Vec<Vec<Stored>>,
        edit: &mut impl Edit,
    ) -> Result<bool, Error> {
        let mut transfers = Vec::new();
        for (lane, jobs) in lanes.iter().zip(jobs) {
            let mut of_lane =
                Vec::from_iter(jobs.into_iter().map(|job| from_front(&lane.location, &lane.key, job, edit)));
            while of_lane.pop_if(|transfer| matches!(transfer.to.place, Place::Aside(_))).is_some() {}
            transfers.extend(of_lane.into_iter().map(|transfer| (&lane.location, transfer)));
        }
        if transfers.is_empty() {
            return Ok(true);
        }
        let (locations, transfers): (Vec<_>, Vec<_>) = transfers.into_iter().unzip();
        let made = self.make(locations, &transfers, edit).await?;
        self.store.restore_asides(&self.token).await?;
        Ok(made == Some(transfers.len()))
    }

    async fn edit_set(&mut self, set: Set, edit: &mut impl Edit) -> Result<(), Error> {
        let (location, mut size, mut cursor) = (Location::Set(set), PageSize::FIRST, "0".to_owned());
        while self.take_turn(|| edit.is_cancelled()).await? {
            let scan = words![set.key(), cursor, "COUNT", size.0];
            let (next, found): (String, Vec<Payload>) = self.store.command("ZSCAN", scan).await?;
            let jobs = members(&found);
            size.adapt(&jobs);
            let chosen = |job: Stored| {
                Some(Transfer { to: edit.choose(&location, &job)?, from: Origin::Member(set, job.payload) })
            };
            let transfers: Vec<_> = jobs.into_iter().filter_map(chosen).collect();
            if self.make(std::iter::repeat(&location), &transfers, edit).await?.is_some() {
                cursor = next;
                if cursor == "0" {
                    break;
                }
            }
        }
        Ok(())
    }

    async fn edit_list(&mut self, location: &Location, edit: &mut impl Edit) -> Result<(), Error> {
        let mut size = PageSize::FIRST;
        self.edit_list_by(&mut size, location, edit).await
    }

    async fn edit_list_by(
        &mut self,
        size: &mut PageSize,
        location: &Location,
        edit: &mut impl Edit,
    ) -> Result<(), Error> {
        let Some(key) = location.list().as_ref().map(keys::of) else { return Ok(()) };
        while self.try_list(size, location, &key, edit).await?.is_continue() {}
        Ok(())
    }

    /// It must be tried again if the turn was lost midway, since the jobs that were aside are then back in front.
    async fn try_list(
        &mut self,
        size: &mut PageSize,
        location: &Location,
        key: &str,
        edit: &mut impl Edit,
    ) -> Result<ControlFlow<()>, Error> {
        let mut left = self.reach(size, location, key, edit).await?;
        if left == 0 {
            return Ok(ControlFlow::Break(()));
        }
        while left > 0 && !edit.is_cancelled() {
            if !self.keep_turn().await? {
                return Ok(ControlFlow::Continue(()));
            }
            let jobs = elements(self.store.command("LRANGE", words![key, -(size.0.min(left) as i64), -1]).await?);
            size.adapt(&jobs);
            let transfers = Vec::from_iter(jobs.into_iter().rev().map(|job| from_front(location, key, job, edit)));
            match self.make(std::iter::repeat(location), &transfers, edit).await? {
                None => return Ok(ControlFlow::Continue(())),
                Some(_) if transfers.is_empty() => break,
                Some(made) => left -= made,
            }
        }
        self.store.restore_asides(&self.token).await.map(ControlFlow::Break)
    }

    /// How far from the front the last chosen job is. Reading from the back, pushes cause repeats but no misses.
    async fn reach(
        &mut self,
        size: &mut PageSize,
        location: &Location,
        key: &str,
        edit: &mut impl Edit,
    ) -> Result<usize, Error> {
        let mut passed = 0;
        while self.take_turn(|| edit.is_cancelled()).await? {
            let length: usize = self.store.command("LLEN", words![key]).await?;
            let jobs = elements(self.store.command("LRANGE", words![key, passed, passed + size.0 - 1]).await?);
            size.adapt(&jobs);
            if let Some(position) = jobs.iter().position(|job| edit.choose(location, job).is_some()) {
                let length = length.max(self.store.command("LLEN", words![key]).await?);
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
        locations: impl IntoIterator<Item = &Location>,
        transfers: &[Transfer],
        edit: &mut impl Edit,
    ) -> Result<Option<usize>, Error> {
        let Some(results) = self.store.transfer_as(Some(&self.token), transfers).await? else {
            self.renewed = None;
            return Ok(None);
        };
        let (mut made, mut refusal) = (0, None);
        for ((Transfer { to, .. }, result), location) in transfers.iter().zip(results).zip(locations) {
            match result {
                Moved::Gone => {}
                Moved::Blocked(cause) | Moved::BrokenQueue(cause) => refusal = Some(cause),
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
        let asked = Instant::now();
        let call = TURN.call().with("token", &self.token).with("lasts", TURN_LASTS.as_millis() as u64);
        let is_ours: bool =
            self.store.eval(call.with_some("reserve", self.reserved.as_deref().map(keys::queue))).await?;
        self.renewed = is_ours.then_some(asked);
        Ok(is_ours)
    }

    /// A call that ends the reservation of a queue, if there is one.
    fn unreserving(&mut self) -> Call {
        TURN.call().with("token", &self.token).with_some("unreserve", self.reserved.take().as_deref().map(keys::queue))
    }

    async fn finish(mut self) -> Result<(), Error> {
        self.store.restore_asides(&self.token).await?;
        let call = self.unreserving();
        self.store.eval::<bool>(call).await.map(drop)
    }
}

/// Takes a job from the front of a queue or a lane, to where `edit` chooses or else aside.
fn from_front(location: &Location, key: &str, job: Stored, edit: &mut impl Edit) -> Transfer {
    let to = edit.choose(location, &job).unwrap_or_else(|| Place::Aside(key.into()).unchanged());
    Transfer { from: Origin::Front(key.into(), job.payload), to }
}

/// Reads members and their scores, which come in turn.
fn members(found: &[Payload]) -> Vec<Stored> {
    let stored = |[Payload(payload), Payload(score)]: &[Payload; 2]| Stored {
        payload: payload.clone(),
        score: str::from_utf8(score).ok().and_then(|score| score.parse().ok()),
    };
    found.as_chunks().0.iter().map(stored).collect()
}
