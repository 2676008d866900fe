//! Taking the jobs away from a pool that has stopped. Any number of recoverers may work at once, or die midway.

use bytes::Bytes;

use crate::due::{READ, READ_BYTES};
use crate::script::{Script, args, script};
use crate::{Error, Identity, JobId, Origin, Source, Store, keys, reply::Reply};

static REVOKE: Script = script!("common", "revoke");
static FORGET: Script = script!("common", "forget");

/// How we know that a pool has stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Death {
    /// Its lease ran out. It may yet be alive.
    Presumed,
    /// Its process has ended or is ending, and so has everything that ran its jobs.
    Certain,
}

/// A job that a stopped pool held.
#[derive(Debug)]
pub struct Orphan {
    pub id: JobId,
    pub source: Source,
    pub origin: Origin,
    pub payload: Bytes,
}

impl Store {
    /// Shuts the pool out and returns the fields of its jobs, newest first; `None` if its lease is good after all.
    pub async fn revoke(&mut self, identity: &Identity, death: Death) -> Result<Option<Vec<String>>, Error> {
        let death = if death == Death::Presumed { "presumed" } else { "certain" };
        let reply = self.eval(&REVOKE, args![], args![identity, keys::held(identity), death]).await?;
        Ok((!reply.is_nil()).then(|| {
            let mut fields: Vec<_> = reply.items().map(Reply::text).collect();
            fields.sort_by_cached_key(|field| std::cmp::Reverse(Source::read_field(field).map(|(id, _)| id)));
            fields
        }))
    }

    /// Reads a batch of held jobs, and removes their names from the start of `fields`.
    pub async fn orphans(&mut self, identity: &Identity, fields: &mut Vec<String>) -> Result<Vec<Orphan>, Error> {
        let key = keys::held(identity);
        let mut args = args![READ_BYTES, "held", key];
        for field in fields.iter().take(200) {
            args.text(field);
        }
        let found: Vec<[Reply; 2]> = self.eval(&READ, args![], args).await?.items().map(Reply::split).collect();
        fields.drain(..found.len().min(fields.len()));
        let orphan = |[field, payload]: [Reply; 2]| {
            let field = field.text();
            let (id, source) = Source::read_field(&field)?;
            Some(Orphan { id, source, origin: Origin::Held { key: key.clone(), field }, payload: payload.bytes()? })
        };
        Ok(found.into_iter().filter_map(orphan).collect())
    }

    /// Removes the pool's lease and its entry in `processes`, unless it still holds jobs.
    pub async fn forget(&mut self, identity: &Identity) -> Result<(), Error> {
        self.eval(&FORGET, args![], args![identity, keys::held(identity)]).await.map(drop)
    }
}
