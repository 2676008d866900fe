//! Finding the jobs in `schedule` and `retry` whose time has come.

use bytes::Bytes;
use posse_job::Timestamp;

use crate::script::{Script, args, script};
use crate::{Error, Set, Store, reply::Reply};

pub(crate) static READ: Script = script!("common", "read");
/// The most that one reply of [`READ`] carries, give or take a job.
pub(crate) const READ_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub struct Due {
    pub set: Set,
    pub payload: Bytes,
}

impl Store {
    /// Up to `count` jobs from each set that are due at `now`, earliest first. They stay where they are.
    pub async fn due(&mut self, now: Timestamp, count: usize) -> Result<Vec<Due>, Error> {
        let found = self.eval(&READ, args![], args![READ_BYTES, "due", now, count]).await?;
        let due = |[set, payload]: [Reply; 2]| Due {
            set: if set.text() == Set::Retry.key() { Set::Retry } else { Set::Schedule },
            payload: payload.bytes().unwrap_or_default(),
        };
        Ok(found.items().map(Reply::split).map(due).collect())
    }
}
