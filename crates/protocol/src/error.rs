//! What can go wrong between us and Redis.

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    /// An outage: trying again may help. The command may or may not have run.
    #[error("{0}")]
    Unavailable(String),
    /// The server, its data or the settings must change first.
    #[error("{0}")]
    Refused(String),
    /// Redis's record of this pool is not what the pool last wrote, so nothing was done.
    #[error("Redis has lost some of this pool's writes")]
    Forgotten,
    /// This pool's lease lapsed, and its jobs were recovered by another.
    #[error("the lease has lapsed")]
    Revoked,
}

impl StoreError {
    /// How the refusal of a login ends.
    pub const BAD_LOGIN: &str = "Redis refused the login; check the user name and password";

    pub fn is_bad_login(&self) -> bool {
        matches!(self, Self::Refused(cause) if cause.ends_with(Self::BAD_LOGIN))
    }
}
