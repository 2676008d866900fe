//! From a [`Redis`] to an open connection. fred is given one address and one login, and does only that much.
//!
//! - `login` asks the app for a password that changes, and `sentinel` hears of failovers.
//! - `dial` opens one connection, with `tls`, whose checks of a `certificate` and its `chain` are OpenSSL's.

mod certificate;
mod chain;
mod dial;
mod login;
mod race;
mod scheme;
pub(crate) mod sentinel;
pub(crate) mod tls;

use std::time::Duration;

use posse_config::{Address, Host, Redis, Sentinel};

use self::dial::dial;
pub(crate) use self::dial::{Dialled, timeout_of};
use self::race::race;
use self::sentinel::Announcements;
use crate::Error;
use crate::reply::Reply;
use crate::script::words;

/// The Sentinel that is trusted most has this long to itself.
const HEAD_START: Duration = Duration::from_secs(1);

pub(crate) async fn connect(redis: &Redis, announcements: &Announcements) -> Result<Dialled, Error> {
    let (redis, is_current) = login::refreshed(redis).await;
    let dialled = match &redis.address {
        Address::Sentinel { name, sentinels } => {
            let sentinels = announcements.in_order_of_trust(sentinels.clone());
            let attempts = sentinels.into_iter().map(|sentinel| through(sentinel, name.clone(), redis.clone()));
            race(attempts, HEAD_START).await
        }
        _ => dial(&redis).await,
    };
    match dialled {
        Err(Error::Refused(cause)) if !is_current => {
            Err(Error::Unavailable(format!("{cause} (the app is not there to give a new password)")))
        }
        dialled => dialled,
    }
}

async fn through(sentinel: Sentinel, name: String, redis: Redis) -> Result<Dialled, Error> {
    let ask = async {
        let question = words!["GET-MASTER-ADDR-BY-NAME", name];
        let answer = dial(&sentinel.beside(&redis)).await?.call("SENTINEL", question).await?;
        let answer: Option<(String, String)> =
            answer.map_err(|refusal| crate::error::from_refusal(&refusal))?.decode("SENTINEL")?;
        let (host, port) = answer.unwrap_or_default();
        let port = port.parse().map_err(|_| Error::Refused(format!("it knows no primary named {name:?}")))?;
        Ok(Host { host, port })
    };
    let host = ask.await.map_err(|error| about(&format!("the Sentinel at {}", sentinel.at), error))?;
    let mut primary = dial(&Redis { address: Address::Tcp(host.clone()), ..redis }).await?;
    // An ACL may forbid the question.
    match primary.call("ROLE", Vec::new()).await? {
        Ok(Reply::List(role)) if role.first() != Some(&Reply::Bytes("master".into())) => {
            Err(Error::Unavailable(format!("Sentinel names {host}, which is a replica")))
        }
        _ => Ok(primary),
    }
}

fn about(server: &str, error: Error) -> Error {
    match error {
        Error::Refused(cause) => Error::Refused(format!("{server}: {cause}")),
        other => Error::Unavailable(format!("{server}: {other}")),
    }
}
