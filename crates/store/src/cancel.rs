//! Asking pools to cancel jobs, and hearing what came of that.

use std::time::Duration;

use posse_job::Job;
use posse_protocol::Source;
use posse_protocol::exchange::Cancellation;

use crate::link::Link;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static CANCEL: Script = script!("cancel", "controls");

/// How long a request stands if nobody waits for its answer.
pub const CANCELLATION_LASTS: Duration = Duration::from_secs(30 * 86_400);

impl<L: Link> Store<L> {
    /// A pool that holds one of these jobs stops it, and one that takes it later drops it.
    pub async fn ask_to_cancel(&mut self, jids: &[String], lasts: Duration) -> Result<(), Error> {
        // Even with no jids, pools are sent to look for jobs to log.
        for jids in jids.chunks(500).chain(jids.is_empty().then_some(jids)) {
            self.eval(CANCEL.call().with("jids", jids).with("lasts", lasts.as_millis() as u64)).await?;
        }
        Ok(())
    }
}

impl Store {
    /// `None` if nobody has asked.
    pub async fn cancellation(&mut self, jid: &str) -> Result<Option<Cancellation>, Error> {
        Ok(match self.command("GET", words![key(jid)]).await?.text().as_str() {
            "asked" => Some(Cancellation::Asked),
            "cancelled" => Some(Cancellation::Cancelled),
            "finished" => Some(Cancellation::Finished),
            _ => None,
        })
    }

    pub async fn withdraw_cancellation(&mut self, jid: &str) -> Result<(), Error> {
        self.command("DEL", words![key(jid)]).await.map(drop)
    }

    /// Shows `visit` every job that a pool holds, running or not, and where it came from.
    pub async fn held_jobs(&mut self, mut visit: impl FnMut(&Source, Job)) -> Result<(), Error> {
        for pool in self.pools().await? {
            let fields = self.command("HKEYS", words![keys::held(&pool)]).await?;
            let mut holds: Vec<_> = fields.items().filter_map(|field| keys::read_field(field.text())).collect();
            while !holds.is_empty() {
                for (field, payload) in self.read_held(&pool, &mut holds).await? {
                    Job::parse(&payload).into_iter().for_each(|job| visit(&field.hold.source, job));
                }
            }
        }
        Ok(())
    }
}

fn key(jid: &str) -> String {
    format!("posse:2:cancel:{jid}")
}
