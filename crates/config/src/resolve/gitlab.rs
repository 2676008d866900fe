//! What follows from the app being GitLab, or the settings file being Omnibus's.

use std::path::{Path, PathBuf};

use posse_catalog::{Catalog, text};

use crate::{App, Error, gitlab_yml, layers::Layers};

/// Where Omnibus's own defaults differ from Posse's. Its gitlab.yml says the same, once it has been written.
const OMNIBUS_DEFAULTS: [&str; 2] = ["sidekiq['metrics_enabled']", "sidekiq['health_checks_enabled']"];
pub(super) const OMNIBUS_DEFAULT: &str = "Omnibus's default";

/// The major version of the GitLab at `root`, if that is one.
pub(super) fn version(root: &Path) -> Option<u32> {
    Catalog::gitlab_files(root, |_| false).first()?;
    text::read(&root.join("VERSION")).ok()?.split('.').next()?.trim().parse().ok()
}

impl Layers<'_> {
    /// Puts gitlab.yml beneath the settings file, and Omnibus's defaults beneath that.
    pub(super) fn add_gitlab(&mut self, app: Option<&App>, environment: &str, has_file: bool) -> Result<(), Error> {
        let named = self.variable("GITLAB_CONFIG").map(PathBuf::from);
        if let Some(path) = named.or_else(|| Some(app?.require.join("config/gitlab.yml"))).filter(|path| path.exists())
        {
            match gitlab_yml::read(&path, environment) {
                Ok(lower) => self.file.add_beneath(lower),
                // Only GitLab's own user may read it, and the settings file may say all that is needed.
                Err(error) if has_file => self.warnings.push(format!("{error}; going by the settings file alone")),
                Err(error) => return Err(error),
            }
        }
        if self.file.is_omnibus {
            let mut defaults = crate::gitlab_rb::Assignments::default();
            OMNIBUS_DEFAULTS.iter().for_each(|name| defaults.set(name, true.into(), OMNIBUS_DEFAULT.into()));
            if app.is_some_and(|app| version(&app.require).is_some()) {
                defaults.set("sidekiq['queue_groups']", vec!["*"].into(), OMNIBUS_DEFAULT.into());
            }
            self.file.add_beneath(defaults);
        }
        Ok(())
    }
}
