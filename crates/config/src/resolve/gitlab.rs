//! What follows from the app being GitLab, or the settings file being Omnibus's.

use std::path::{Path, PathBuf};

use posse_catalog::{Catalog, text};

use crate::gitlab_rb::Assignments;
use crate::layers::Layers;
use crate::value::Setting;
use crate::{App, Error, gitlab_yml};

/// Where Omnibus's own defaults differ from Posse's. Its gitlab.yml says the same, once it has been written.
const OMNIBUS_DEFAULTS: [&str; 2] = ["sidekiq['metrics_enabled']", "sidekiq['health_checks_enabled']"];
pub(super) const OMNIBUS_DEFAULT: &str = "Omnibus's default";
const LOG_FORMAT: &str = "sidekiq['log_format']";

/// The major version of the GitLab at `root`, if that is one.
pub(super) fn version(root: &Path) -> Option<u32> {
    Catalog::gitlab_files(root, |_| false).first()?;
    text::read(&root.join("VERSION")).ok()?.split('.').next()?.trim().parse().ok()
}

impl App {
    pub fn is_gitlab(&self) -> bool {
        version(&self.require).is_some()
    }
}

impl Layers<'_> {
    /// Puts gitlab.yml beneath the settings file, and Omnibus's defaults beneath that.
    pub(super) fn add_gitlab(&mut self, app: Option<&App>, environment: &str, has_file: bool) -> Result<(), Error> {
        let named = self.variable("GITLAB_CONFIG").map(PathBuf::from);
        if let Some(path) = named.or_else(|| Some(app?.require.join("config/gitlab.yml"))).filter(|path| path.exists())
        {
            match gitlab_yml::read(&path, environment) {
                Ok(lower) => {
                    let rules = lower.get("sidekiq['routing_rules']").ok().flatten();
                    self.applied_rules = rules.and_then(|(rules, _)| Setting::read(&rules).ok()).unwrap_or_default();
                    self.file.add_beneath(lower);
                }
                // Only GitLab's own user may read it, and the settings file may say all that is needed.
                Err(error) if has_file => self.warnings.push(format!("{error}; going by the settings file alone")),
                Err(error) => return Err(error),
            }
        }
        // It once meant text, and now only `text` does.
        if let Ok(Some((format, place))) = self.file.get(LOG_FORMAT)
            && format == "default"
            && app.and_then(|app| version(&app.require)) >= Some(16)
        {
            self.file.set(LOG_FORMAT, "json".into(), place);
        }
        if self.file.is_omnibus {
            let mut defaults = Assignments::default();
            OMNIBUS_DEFAULTS.iter().for_each(|name| defaults.set(name, true.into(), OMNIBUS_DEFAULT.into()));
            if app.is_some_and(App::is_gitlab) {
                defaults.set("sidekiq['queue_groups']", vec!["*"].into(), OMNIBUS_DEFAULT.into());
            }
            self.follow_bundled_redis(&mut defaults);
            self.file.add_beneath(defaults);
        }
        Ok(())
    }

    /// Omnibus points GitLab at its own Redis, once that has a port.
    fn follow_bundled_redis(&self, defaults: &mut Assignments) {
        let get = |key: &str| self.file.get(&format!("redis['{key}']")).ok().flatten();
        let port = |key| get(key).filter(|(port, _)| u16::read(port).is_ok_and(|port| port > 0));
        let is_enabled = get("enable").is_none_or(|(is_enabled, _)| is_enabled != false);
        let Some((port, place)) = port("port").or_else(|| port("tls_port")).filter(|_| is_enabled) else { return };
        let bind = get("bind").and_then(|(bind, _)| Some(bind.as_str()?.split(' ').next()?.to_owned()));
        defaults.set("gitlab_rails['redis_host']", bind.unwrap_or("127.0.0.1".into()).into(), place.clone());
        defaults.set("gitlab_rails['redis_port']", port, place);
        if let Some((password, place)) = get("master_password").or_else(|| get("password")) {
            defaults.set("gitlab_rails['redis_password']", password, place);
        }
    }
}
