//! Moving a job from one place to another in one step, and only if it is still where it was seen.

use posse_job::Job;
use posse_job::batch::{Progress, Tally};
use posse_job::unique::Dropped;
use posse_protocol::{Moved, Place, Put};
use serde::Deserialize;
use serde_json::json;

use crate::Error;
use crate::link::Link;
use crate::moves::Moves;
use crate::one_move::Origin;
use crate::script::{Call, Script, script};
use crate::store::Store;

static MOVE: Script = script!("move");

#[derive(Clone, Debug)]
pub struct Transfer {
    pub from: Origin,
    pub to: Put,
}

pub fn log_dropped(Dropped { class, jid, queue, until, duplicate_of }: &Dropped) {
    tracing::info!(
        class,
        jid,
        queue,
        job_status = "deduplicated",
        "deduplication.type" = until.to_string(),
        "duplicate-of" = duplicate_of,
        "{class} JID-{jid}: deduplicated: {until}"
    );
}

/// `lua/lib/moves.lua` gives the first two by their numbers.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MovedReply {
    Moved,
    Gone,
    Twin(String),
    BrokenQueue(String),
    Blocked(String),
}

impl MovedReply {
    /// Logs the job if it was dropped.
    pub fn logged(self, job: Option<&Job>) -> Moved {
        match self {
            Self::Moved => Moved::Done,
            Self::Gone => Moved::Gone,
            Self::Twin(twin) => {
                if let Some(job) = job {
                    log_dropped(&Dropped::new(job, &twin));
                }
                Moved::Duplicate(twin)
            }
            Self::BrokenQueue(cause) => Moved::BrokenQueue(cause),
            Self::Blocked(cause) => Moved::Blocked(cause),
        }
    }
}

impl<L: Link> Store<L> {
    /// Makes the transfers, in order and in one atomic step.
    pub async fn transfer(&mut self, transfers: &[Transfer]) -> Result<Vec<Moved>, Error> {
        Ok(self.transfer_as(None, transfers).await?.unwrap_or_default())
    }

    /// The same for the command that has this token. `None` if that command no longer has the turn to edit.
    pub(crate) async fn transfer_as(
        &mut self,
        editor: Option<&str>,
        transfers: &[Transfer],
    ) -> Result<Option<Vec<Moved>>, Error> {
        if transfers.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let mut call = self.with_dead_limits(MOVE.call()).with_some("editor", editor);
        let mut moves = Moves::default();
        for Transfer { from, to } in transfers {
            moves.add(&mut call, from, to);
        }
        let adds_jobs = transfers.iter().any(|transfer| matches!(transfer.from, Origin::New));
        let results: Option<Vec<MovedReply>> =
            self.eval(call.with("adds_jobs", adds_jobs).with("moves", moves)).await?;
        let logged = |(result, transfer): (MovedReply, &Transfer)| result.logged(transfer.to.job.as_ref());
        Ok(results.map(|results| results.into_iter().zip(transfers).map(logged).collect()))
    }

    /// Like [`transfer`](Self::transfer), but a job that is refused goes to `dead` unchanged, out of the way.
    pub async fn transfer_or_bury(&mut self, transfers: &[Transfer]) -> Result<Vec<Moved>, Error> {
        let results = self.transfer(transfers).await?;
        let is_refused = |moved: &Moved| matches!(moved, Moved::Blocked(_) | Moved::BrokenQueue(_));
        self.bury(transfers, &results, is_refused).await?;
        Ok(results)
    }

    /// Moves to `dead`, unchanged, each job whose transfer has had a hopeless result.
    pub(crate) async fn bury(
        &mut self,
        transfers: &[Transfer],
        results: &[Moved],
        is_hopeless: fn(&Moved) -> bool,
    ) -> Result<(), Error> {
        let hopeless = transfers.iter().zip(results).filter(|(_, moved)| is_hopeless(moved));
        let burial = |Transfer { from, to }: &Transfer| {
            let tally = to.job.as_ref().and_then(|job| Tally::of(job, Progress::Dead)).map(Box::new);
            Transfer { from: from.clone(), to: Put { tally, ..Place::Dead.unchanged() } }
        };
        let burials: Vec<_> = hopeless.map(|(transfer, _)| burial(transfer)).collect();
        for moved in self.transfer(&burials).await? {
            if let Moved::Blocked(cause) = moved {
                return Err(Error::Refused(cause));
            }
        }
        Ok(())
    }

    /// Adds what `lua/lib/dead.lua` needs. The set is trimmed as Sidekiq trims it, whatever the numbers.
    pub(crate) fn with_dead_limits(&self, call: Call) -> Call {
        let now = self.link.now().as_secs_f64();
        let oldest = now - self.dead_limits.max_seconds as f64;
        let last_rank = -self.dead_limits.max_jobs.clamp(-(1 << 46), 1 << 46);
        call.with("dead", json!({ "now": now, "oldest": oldest, "last_rank": last_rank }))
    }
}
