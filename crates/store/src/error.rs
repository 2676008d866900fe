//! Telling an outage, which passes, from a refusal, which does not.

use fred::error::ErrorKind;

use crate::Error;

/// What `lua/lib/commands.lua` puts between a cause and its command.
const COMMAND: &str = "; the command was ";

/// What a server says while it is starting, busy, full, or no longer the primary.
const PASSING: [&str; 11] = [
    "LOADING",
    "BUSY",
    "READONLY",
    "MASTERDOWN",
    "NOREPLICAS",
    "TRYAGAIN",
    "UNBLOCKED",
    "MISCONF",
    "OOM ",
    "NOSCRIPT",
    "max number of clients",
];

pub(crate) fn naming(refusal: &str, command: &str, key: &[u8]) -> String {
    format!("{refusal}{COMMAND}{command} {:.200}", String::from_utf8_lossy(key))
}

/// Whether it says that this key holds another type than the command takes.
pub(crate) fn is_mistyped(error: &Error, key: &str) -> bool {
    let Error::Refused(refusal) = error else { return false };
    let (cause, command) = refusal.split_once(COMMAND).unwrap_or_default();
    cause.starts_with("WRONGTYPE") && command.split_once(' ').is_some_and(|(_, named)| named == key)
}

/// An error that the server gave in answer to a command.
pub(crate) fn from_refusal(refusal: &str) -> Error {
    // A key's name may hold any word.
    let cause = refusal.split(COMMAND).next().unwrap_or_default();
    if PASSING.iter().any(|words| cause.contains(words)) {
        return Error::Unavailable(refusal.into());
    }
    Error::Refused(explain(refusal).unwrap_or_else(|| refusal.into()))
}

/// An error of the connection, or of the commands that begin one.
pub(crate) fn from_client(error: fred::error::Error) -> Error {
    let details = error.details();
    let is_login = *error.kind() == ErrorKind::Auth && !PASSING.iter().any(|words| details.contains(words));
    if let Some(explanation) = explain(if is_login { "WRONGPASS" } else { details }) {
        return Error::Refused(explanation);
    }
    // fred gives I/O and TLS errors in their debugging form, which is not for people.
    let inside = |before: &str, end: char| details.split_once(before).and_then(|(_, rest)| rest.split(end).next());
    if let Some(alert) = inside("AlertReceived(", ')') {
        return from_alert(alert);
    }
    if details.contains("InvalidMessage") || details.starts_with("Decode Error") {
        return Error::Unavailable("what answers there does not speak as Redis does".into());
    }
    if details.contains("PeerIncompatible") {
        return from_alert("ProtocolVersion");
    }
    let is_dump =
        details.contains(['{', '(']) && matches!(error.kind(), ErrorKind::IO | ErrorKind::Tls | ErrorKind::Protocol);
    let plain = if is_dump { "the connection was broken" } else { details };
    Error::Unavailable(inside("message: \"", '"').unwrap_or(plain).to_owned())
}

fn from_alert(alert: &str) -> Error {
    Error::Refused(match alert {
        "CertificateRequired" => "it wants a TLS client certificate; see cert and key in ssl_params".into(),
        "HandshakeFailure" => "it ended the TLS handshake; it may want a client certificate, or have a key or a cipher that Posse cannot use".into(),
        "ProtocolVersion" | "InsufficientSecurity" => "it has no TLS version or cipher that Posse may use".into(),
        _ if alert.contains("Certificate") || alert == "UnknownCA" => {
            "it does not accept the TLS client certificate".into()
        }
        _ => return Error::Unavailable("it ended the TLS handshake".into()),
    })
}

/// What to say of a refusal that has a known remedy.
fn explain(refusal: &str) -> Option<String> {
    let cause = refusal.split(COMMAND).next().unwrap_or_default();
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| cause.starts_with(prefix));
    if starts(&["WRONGPASS", "NOAUTH", "ERR AUTH"]) {
        Some(Error::BAD_LOGIN.into())
    } else if starts(&["NOPERM"]) || cause.contains("user executing the script") || cause.contains("ACL failure") {
        Some(format!("{refusal}; allow it in the Redis user's ACL"))
    } else if cause.contains("in cluster mode") || starts(&["MOVED", "CROSSSLOT", "CLUSTERDOWN"]) {
        Some(posse_config::Redis::NO_CLUSTER.into())
    } else if starts(&["ERR unknown command"]) && cause.to_uppercase().contains("AUTH") {
        // The server's own text would quote the password back.
        Some("this server takes no login".into())
    } else if starts(&["DENIED"]) {
        Some("Redis is in protected mode, and takes connections only from its own host".into())
    } else {
        starts(&["ERR DB index"]).then(|| refusal.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_can_pass_is_an_outage() {
        for (refusal, is_outage) in [
            ("LOADING Redis is loading the dataset in memory", true),
            ("@user_script: 9: -READONLY You can't write against a read only replica.; the command was HDEL x", true),
            ("WRONGTYPE Operation against a key holding the wrong kind; the command was LLEN queue:BUSY", false),
            ("ERR value is not an integer or out of range", false),
            ("NOPERM this user has no permissions to run the 'evalsha' command", false),
        ] {
            assert_eq!(matches!(from_refusal(refusal), Error::Unavailable(_)), is_outage, "{refusal}");
        }
    }
}
