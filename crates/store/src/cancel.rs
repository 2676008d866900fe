//! Asking pools to cancel jobs, and hearing what came of that.

use std::borrow::Cow;
use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use posse_job::Job;
use posse_protocol::exchange::Cancellation;
use posse_protocol::{Controls, Source};
use serde::Deserialize;

use crate::link::Link;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, keys};

static CANCEL: Script = script!("cancel");
static FIND: Script = script!("find_cancelled");
static READ_INDEX: Script = script!("read_cancellations");
const PAGE: usize = 1000;

/// How long a request stands if nobody waits for its answer.
pub const CANCELLATION_LASTS: Duration = Duration::from_secs(30 * 86_400);

/// A pool's copy of the index of requests. It spares Redis a question about each job that the pool takes.
#[derive(Default)]
pub(crate) struct CancellationIndex {
    /// A hash of each jid. The requests of some may have been answered since.
    jids: HashSet<u64>,
    /// The version of the controls as of which the copy is complete, and the first score that it lacks.
    version: Option<String>,
    next_score: u64,
    /// Whether an earlier release has made requests, which the index lacks.
    is_partial: bool,
}

#[derive(Deserialize)]
struct IndexPage {
    jids: Vec<String>,
    last: Option<u64>,
    total: usize,
}

impl CancellationIndex {
    /// Has the next refresh read the index from its start.
    pub fn outdate(&mut self) {
        self.version = None;
        self.next_score = 0;
    }

    /// Each request changes the version of the controls, so no job is taken until the copy has that request.
    pub async fn refresh<L: Link>(&mut self, store: &mut Store<L>, controls: &Controls) -> Result<(), Error> {
        if !controls.is_cancelling {
            *self = Self::default();
            return Ok(());
        }
        self.is_partial = controls.has_unindexed_cancellations;
        while self.version.as_ref() != Some(&controls.version) {
            let call = READ_INDEX.call().with("from", self.next_score.to_string()).with("count", PAGE);
            let IndexPage { jids, last, total } = store.eval(call).await?;
            if self.jids.len() > 2 * total + PAGE {
                self.jids.clear();
                self.next_score = 0;
                continue;
            }
            self.jids.extend(jids.iter().map(|jid| hash(jid)));
            self.next_score = last.map_or(self.next_score, |last| last + 1);
            if jids.len() < PAGE {
                self.version = Some(controls.version.clone());
            }
        }
        Ok(())
    }

    /// Those of the jids that may have a request.
    pub fn candidates<'a>(&self, jids: impl Iterator<Item = Cow<'a, str>>) -> Vec<String> {
        if self.jids.is_empty() && !self.is_partial {
            return Vec::new();
        }
        let may_be_asked = |jid: &Cow<'_, str>| !jid.is_empty() && (self.is_partial || self.jids.contains(&hash(jid)));
        jids.filter(may_be_asked).map(Cow::into_owned).collect()
    }
}

fn hash(jid: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(jid)
}

impl<L: Link> Store<L> {
    /// A pool that holds one of these jobs stops it, and one that takes it later drops it.
    pub async fn ask_to_cancel(&mut self, jids: &[String], lasts: Duration) -> Result<(), Error> {
        // Even with no jids, pools are sent to look for jobs to log.
        for jids in jids.chunks(500).chain(jids.is_empty().then_some(jids)) {
            self.eval::<()>(CANCEL.call().with("jids", jids).with("lasts", lasts.as_millis() as u64)).await?;
        }
        Ok(())
    }

    /// Those of the jids that have an open request.
    pub(crate) async fn find_cancelled(&mut self, jids: &[String]) -> Result<Vec<String>, Error> {
        if jids.is_empty() { Ok(Vec::new()) } else { self.eval(FIND.call().with("jids", jids)).await }
    }
}

impl Store {
    /// `None` if nobody has asked.
    pub async fn cancellation(&mut self, jid: &str) -> Result<Option<Cancellation>, Error> {
        self.command("GET", words![key(jid)]).await
    }

    pub async fn withdraw_cancellation(&mut self, jid: &str) -> Result<(), Error> {
        self.tell("DEL", words![key(jid)]).await?;
        self.tell("ZREM", words![keys::CANCELLATIONS, jid]).await
    }

    /// Shows `visit` every job that a pool holds, running or not, and where it came from.
    pub async fn held_jobs(&mut self, mut visit: impl FnMut(&Source, Job)) -> Result<(), Error> {
        for pool in self.pools().await? {
            self.each_held(&pool, |source, payload| {
                if let Ok(job) = Job::parse(&payload) {
                    visit(source, job);
                }
            })
            .await?;
        }
        Ok(())
    }
}

fn key(jid: &str) -> String {
    format!("{}{jid}", keys::CANCELLATION)
}
