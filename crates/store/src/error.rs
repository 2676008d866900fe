//! What can go wrong between us and Redis.

use fred::error::ErrorKind;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Trying again may help. The command may or may not have run.
    #[error("{0}")]
    Unavailable(String),
    /// The server or the settings must change first.
    #[error("{0}")]
    Refused(String),
    /// This pool's lease lapsed, and its jobs were recovered by another.
    #[error("the lease has lapsed")]
    Revoked,
}

impl From<fred::error::Error> for Error {
    fn from(error: fred::error::Error) -> Self {
        let details = error.details();
        let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| details.starts_with(prefix));
        if starts(&["WRONGPASS", "NOAUTH", "ERR AUTH"]) || *error.kind() == ErrorKind::Auth {
            Self::Refused("Redis refused the login; check the user name and password".into())
        } else if starts(&["NOPERM"]) {
            Self::Refused(format!("{details}; allow it in the Redis user's ACL"))
        } else if details.contains("in cluster mode") || starts(&["MOVED", "CROSSSLOT", "CLUSTERDOWN"]) {
            Self::Refused(posse_config::Redis::NO_CLUSTER.into())
        } else if starts(&["ERR unknown command", "NOPROTO"]) && details.to_uppercase().contains("HELLO") {
            // The server's own text would quote the password back.
            Self::Refused("this Redis is too old; Posse needs 6.2 or later".into())
        } else if starts(&["ERR DB index"]) {
            Self::Refused(details.into())
        } else {
            // fred gives I/O errors in their debugging form, of which only the message is for people.
            let message = details.split_once("message: \"").and_then(|(_, rest)| rest.split('"').next());
            Self::Unavailable(message.unwrap_or(details).to_owned())
        }
    }
}
