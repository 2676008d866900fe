//! GitLab's `config/gitlab.yml`, which stands in for a settings file as it does for sidekiq-cluster.

use std::path::Path;

use posse_catalog::text;

use crate::{Error, gitlab_rb::Assignments};

/// Where each setting is within an environment's section.
const KEYS: [(&str, &str); 11] = [
    ("routing_rules", "sidekiq.routing_rules"),
    ("log_format", "sidekiq.log_format"),
    ("metrics_enabled", "monitoring.sidekiq_exporter.enabled"),
    ("listen_address", "monitoring.sidekiq_exporter.address"),
    ("listen_port", "monitoring.sidekiq_exporter.port"),
    ("exporter_tls_enabled", "monitoring.sidekiq_exporter.tls_enabled"),
    ("exporter_tls_cert_path", "monitoring.sidekiq_exporter.tls_cert_path"),
    ("exporter_tls_key_path", "monitoring.sidekiq_exporter.tls_key_path"),
    ("health_checks_enabled", "monitoring.sidekiq_health_checks.enabled"),
    ("health_checks_listen_address", "monitoring.sidekiq_health_checks.address"),
    ("health_checks_listen_port", "monitoring.sidekiq_health_checks.port"),
];

pub(crate) fn read(path: &Path, environment: &str) -> Result<Assignments, Error> {
    let fault = |cause: String| Error::at(path.display(), cause);
    let mut yaml: serde_yaml::Value =
        text::parse_yaml(&text::read(path).map_err(|error| fault(error.to_string()))?).map_err(fault)?;
    // One pass leaves a merge key that was itself merged in.
    for _ in 0..4 {
        yaml.apply_merge().map_err(|error| fault(error.to_string()))?;
    }
    let mut file = Assignments::default();
    if yaml[environment].is_null() {
        file.warnings.push(format!("{} has no section for the {environment} environment; see -e", path.display()));
    }
    for (name, keys) in KEYS {
        let value = keys.split('.').fold(&yaml[environment], |value, key| &value[key]);
        let value = serde_json::to_value(value).map_err(|error| fault(format!("{keys}: {error}")))?;
        if !value.is_null() {
            file.set(&format!("sidekiq['{name}']"), value, format!("{} ({environment}.{keys})", path.display()));
        }
    }
    Ok(file)
}
