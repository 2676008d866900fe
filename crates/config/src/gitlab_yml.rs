//! GitLab's `config/gitlab.yml`, which stands in for a settings file as it does for sidekiq-cluster.

use std::path::Path;

use posse_catalog::{text, yaml};

use crate::Error;
use crate::gitlab_rb::Assignments;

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
    let (mut file, mut slips) = (Assignments::default(), Vec::new());
    let whole = yaml::parse(&text::read(path).map_err(|error| fault(error.to_string()))?, &mut slips).map_err(fault)?;
    text::add_warnings(path, slips, &mut file.warnings);
    let Some(section) = whole.get(environment).filter(|section| !section.is_null()) else {
        file.warnings.push(format!("{} has no section for the {environment} environment; see -e", path.display()));
        return Ok(file);
    };
    for (name, keys) in KEYS {
        if let Some(value) = keys.split('.').try_fold(section, |map, key| map.get(key)).filter(|value| !value.is_null())
        {
            let place = format!("{} ({environment}.{keys})", path.display());
            file.set(&format!("sidekiq['{name}']"), value.to_json(), place);
        }
    }
    Ok(file)
}
