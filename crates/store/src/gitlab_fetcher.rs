//! The keys of GitLab's reliable fetcher.

use bytes::Bytes;
use posse_catalog::QueueName;

use crate::Error;
use crate::reply::Payload;
use crate::script::words;
use crate::store::Store;

/// The jobs that one of those fetchers has taken from one queue.
#[derive(Debug, PartialEq)]
pub struct WorkingList {
    pub key: String,
    pub queue: QueueName,
    heartbeat: String,
}

impl WorkingList {
    /// The key ends in `<host>:<pid>`, or in newer versions `<host>:<pid>:<nonce>`. The queue may hold colons too.
    fn read(key: String) -> Option<Self> {
        let parts: Vec<_> = key.strip_prefix("working:queue:")?.split(':').collect();
        let is_nonce = |part: &str| part.len() == 12 && part.bytes().all(|byte| byte.is_ascii_hexdigit());
        let (queue, identity) = parts.split_at(parts.len().checked_sub(if is_nonce(parts.last()?) { 3 } else { 2 })?);
        identity[1].parse::<u32>().ok().filter(|_| !queue.is_empty())?;
        let (queue, heartbeat) =
            (queue.join(":").as_str().into(), format!("reliable-fetcher-heartbeat-{}", identity.join("-")));
        Some(Self { key, queue, heartbeat })
    }
}

impl Store {
    pub async fn working_lists(&mut self) -> Result<Vec<WorkingList>, Error> {
        Ok(self.lists_matching("working:queue:*").await?.into_iter().filter_map(WorkingList::read).collect())
    }

    /// Whether one has run lately. They take this lock once an hour, and never release it.
    pub async fn has_seen_gitlab_fetchers(&mut self) -> Result<bool, Error> {
        self.command("EXISTS", words!["reliable-fetcher-cleanup-lock"]).await
    }

    pub async fn is_fetcher_alive(&mut self, list: &WorkingList) -> Result<bool, Error> {
        self.command("EXISTS", words![list.heartbeat]).await
    }

    pub async fn oldest_in(&mut self, list: &WorkingList) -> Result<Option<Bytes>, Error> {
        Ok(self.command::<Option<_>>("LINDEX", words![list.key, -1]).await?.map(|Payload(payload)| payload))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_from_the_right() {
        let read = |key: &str| {
            WorkingList::read(format!("working:queue:{key}")).map(|list| format!("{} {}", list.queue, list.heartbeat))
        };
        assert_eq!(
            read("cron:a:web-1:42:0123456789ab").unwrap(),
            "cron:a reliable-fetcher-heartbeat-web-1-42-0123456789ab"
        );
        assert_eq!(read("cron:a:web:42").unwrap(), "cron:a reliable-fetcher-heartbeat-web-42");
        assert_eq!(["", "web:42", "a:web:pid", "0123456789ab"].map(read), [None, None, None, None]);
    }
}
