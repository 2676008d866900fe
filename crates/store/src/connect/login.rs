//! A password that the app computes, such as a cloud's token, is asked for at each connection.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use posse_config::{Address, Redis, RedisOptions};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::timeout_of;

/// The last answer on each socket, for the times when a runner is being replaced.
static LAST: Mutex<BTreeMap<String, Redis>> = Mutex::new(BTreeMap::new());

/// Says too whether the login is as the app has it now.
pub(super) async fn refreshed(redis: &Redis) -> (Redis, bool) {
    let Some(socket) = &redis.login_socket else { return (redis.clone(), true) };
    let answer = timeout(timeout_of(redis), ask(socket)).await.ok().flatten();
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    let is_current = answer.is_some();
    last.extend(answer.map(|answer| (socket.clone(), answer)));
    let Some(known) = last.get(socket) else { return (redis.clone(), false) };
    let mut redis = Redis { username: known.username.clone(), password: known.password.clone(), ..redis.clone() };
    // Only the logins are taken from the answer, since anyone can listen on a name that is free.
    if let (Address::Sentinel { sentinels, .. }, Address::Sentinel { sentinels: theirs, .. }) =
        (&mut redis.address, &known.address)
    {
        for ours in sentinels {
            let fresh = theirs.iter().find(|theirs| theirs.at == ours.at).and_then(|theirs| theirs.password.clone());
            ours.password = fresh.or(ours.password.take());
        }
    }
    (redis, is_current)
}

async fn ask(socket: &str) -> Option<Redis> {
    let mut answer = Vec::new();
    UnixStream::connect(format!("\0{socket}")).await.ok()?.take(16 << 20).read_to_end(&mut answer).await.ok()?;
    serde_json::from_slice::<RedisOptions>(&answer).ok()?.try_into().ok()
}
