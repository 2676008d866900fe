//! Where jobs wait while their class is paused or limited: one list for each class and queue.

use std::sync::Arc;

use bytes::Bytes;
use posse_catalog::QueueName;

use crate::script::{Script, args, script};
use crate::{Error, JobId, Location, Store};

static RELEASE: Script = script!("common", "flow", "waitlist", "release");

const PREFIX: &str = "posse:1:waitlist:";
const MAX_CLASS_BYTES: usize = 500;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Waitlist {
    pub queue: QueueName,
    pub class: Arc<str>,
}

/// A job's place in a waitlist. Several pools may add to one at a time, so the order is that of leaving the queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket {
    /// By Redis's clock, in microseconds. 0 is ahead of all.
    pub taken_at: u64,
    pub id: JobId,
}

impl Waitlist {
    pub fn new(class: &str, queue: QueueName) -> Self {
        Self { class: class[..class.floor_char_boundary(MAX_CLASS_BYTES)].into(), queue }
    }

    pub(crate) fn key(&self) -> String {
        format!("{PREFIX}{}@{}", self.class.replace('%', "%25").replace('@', "%40"), self.queue)
    }

    pub(crate) fn from_key(key: &str) -> Option<Self> {
        let (class, queue) = key.strip_prefix(PREFIX)?.split_once('@')?;
        Some(Self { class: class.replace("%40", "@").replace("%25", "%").into(), queue: queue.into() })
    }
}

impl Ticket {
    /// `TICKET` in `flow.lua`.
    const BYTES: usize = 32;

    /// What goes before the payload, and then the score.
    pub(crate) fn encode(self) -> String {
        format!("{:016x}{:016x}{}", self.id.0, fastrand::u64(..), self.taken_at)
    }

    pub(crate) fn split(member: &Bytes, score: f64) -> (Self, Bytes) {
        let id = member.get(..16).and_then(|hex| u64::from_str_radix(str::from_utf8(hex).ok()?, 16).ok());
        let ticket = Self { taken_at: score as u64, id: JobId(id.unwrap_or_default()) };
        (ticket, member.slice(Self::BYTES.min(member.len())..))
    }
}

impl Store {
    /// Moves a waitlist's jobs to the front of their queue, in order. Returns how many.
    pub async fn release(&mut self, list: &Waitlist) -> Result<usize, Error> {
        let (size, mut released) = (self.size(&Location::Waitlist(list.clone())).await?, 0);
        // A daemon that is still running would put them back for ever.
        while released <= size {
            let args = args![list.key(), list.queue, format!("posse:1:slots:{}", list.class)];
            match self.eval(&RELEASE, args![], args).await?.count() {
                0 => break,
                count => released += count,
            }
        }
        Ok(released)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_class_and_queue_read_back_from_their_key() {
        for (class, queue) in [("A::B", "cron:a"), ("a@b%40%", "q@r"), ("", " ")] {
            let list = Waitlist::new(class, queue.into());
            assert_eq!(Waitlist::from_key(&list.key()), Some(list));
        }
    }
}
