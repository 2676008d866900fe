//! Queue names, and the ways a name is derived or guessed.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A queue's bare name, without the `queue:` of its Redis key. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct QueueName(Arc<str>);

impl QueueName {
    /// Where Sidekiq puts a job that names no queue.
    pub const DEFAULT: &str = "default";
    /// Where mail goes, whatever the routing rules say.
    pub const MAILERS: &str = "mailers";

    /// The queue that GitLab generates for a class: `Ci::ArchiveTraceWorker` gives `ci_archive_trace`.
    pub fn generated(class: &str, namespace: Option<&str>) -> Self {
        let class = class.strip_prefix("Gitlab::").unwrap_or(class);
        let class = class.strip_suffix("Worker").filter(|rest| !rest.is_empty()).unwrap_or(class);
        let name = snake_case(class.trim_end_matches("::"));
        match namespace {
            Some(namespace) => Self(format!("{namespace}:{name}").into()),
            None => Self(name.into()),
        }
    }

    /// The part before the colon, if there is one: `cronjob` for `cronjob:admin_email`.
    pub fn namespace(&self) -> Option<&str> {
        self.split_once(':').map(|(namespace, _)| namespace)
    }
}

impl From<&str> for QueueName {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl Deref for QueueName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for QueueName {
    fn borrow(&self) -> &str {
        self
    }
}

impl fmt::Display for QueueName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// `Ci::HTMLExportWorker` gives `ci_html_export_worker`.
pub fn snake_case(class: &str) -> String {
    let (letters, mut name) = (class.replace("::", "_").chars().collect::<Vec<_>>(), String::new());
    for (index, letter) in letters.iter().enumerate() {
        if let Some(before) = letters[..index].last().filter(|_| letter.is_uppercase()) {
            let ends_acronym = before.is_uppercase() && letters.get(index + 1).is_some_and(|c| c.is_lowercase());
            if before.is_lowercase() || before.is_ascii_digit() || ends_acronym {
                name.push('_');
            }
        }
        name.extend(letter.to_lowercase());
    }
    name
}

/// The candidate that `typed` is most likely a slip for, if any is near enough to suggest.
pub fn closest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.to_lowercase().chars().take(100).collect();
    candidates
        .into_iter()
        .map(|candidate| (strsim::osa_distance(&typed, &candidate.to_lowercase()), candidate))
        .filter(|(distance, candidate)| *distance <= (candidate.len() / 4).clamp(1, 3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// The end of a message that suggests the [`closest`] candidate, or nothing.
pub fn did_you_mean<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    closest(typed, candidates).map(|meant| format!("; did you mean {meant}?")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn generates_names_as_gitlab_does() {
        for (class, namespace, queue) in [
            ("PostReceive", None, "post_receive"),
            ("X509CertificateRevokeWorker", None, "x509_certificate_revoke"),
            ("Gitlab::GithubImport::AdvanceStageWorker", None, "github_import_advance_stage"),
            ("Ci::ArchiveTraceWorker", Some("background"), "background:ci_archive_trace"),
            ("HTMLExportWorker", None, "html_export"),
            ("Worker", None, "worker"),
        ] {
            assert_eq!(&*QueueName::generated(class, namespace), queue);
        }
    }

    #[test]
    fn suggests_only_near_misses() {
        assert_eq!(closest("urgnecy", ["name", "urgency"]), Some("urgency"));
        assert_eq!(closest("weight", ["name", "urgency"]), None);
    }
}
