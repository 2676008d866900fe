//! The working directory across deploys. A daemon that was started inside a link such as `current` enters the link
//! again at each restart, and so finds the new release.

use std::path::{Path, PathBuf};
use std::{env, fs};

use posse_config::Settings;

pub(crate) struct Release {
    /// The working directory by way of the link, if there is one.
    link: Option<PathBuf>,
    /// Where that led at the start, and after the last restart that was completed.
    first: PathBuf,
    kept: PathBuf,
}

impl Release {
    pub fn find() -> Self {
        let here = env::current_dir().unwrap_or_default();
        // A shell says how it got here. systemd does not, so the usual link is looked for beside the releases.
        let named = env::var_os("PWD").map(PathBuf::from).filter(|path| path.is_absolute());
        let usual = here.ancestors().skip(1).filter_map(|root| {
            let link = root.join("current");
            Some(link.join(here.strip_prefix(fs::canonicalize(&link).ok()?).ok()?))
        });
        let leads_here = |path: &PathBuf| *path != here && fs::canonicalize(path).is_ok_and(|real| real == here);
        Self { link: named.into_iter().chain(usual).find(leads_here), first: here.clone(), kept: here }
    }

    pub fn enter_again(&self) -> Result<(), String> {
        let Some(link) = &self.link else { return Ok(()) };
        env::set_current_dir(link).map_err(|error| format!("cannot enter {}: {error}", link.display()))?;
        if let Some(release) = env::current_dir().ok().filter(|release| *release != self.kept) {
            tracing::info!("{} now leads to {}", link.display(), release.display());
        }
        Ok(())
    }

    /// Ties the app's paths to the release that they lead to now, so that a replaced runner loads the same one.
    pub fn pin(&self, settings: &mut Settings) {
        let Some(app) = &mut settings.app else { return };
        for path in app.gemfile.iter_mut().chain([&mut app.require]) {
            *path = self.pinned(path);
        }
        for argument in &mut settings.sidekiq_arguments {
            if let Some(file) = argument.strip_prefix("-C") {
                *argument = format!("-C{}", self.pinned(file.as_ref()).display());
            }
        }
    }

    fn pinned(&self, path: &Path) -> PathBuf {
        // Paths into the first release, as `bundle exec` leaves in the environment, mean the same files in this one.
        let here = self.link.as_ref().and_then(|_| env::current_dir().ok());
        let moved = here.zip(path.strip_prefix(&self.first).ok()).map(|(here, rest)| here.join(rest));
        let path = moved.filter(|moved| moved.exists()).unwrap_or_else(|| path.to_owned());
        // A file that is itself a link keeps its place, since its neighbours are looked for beside it.
        let resolved = match (path.parent(), path.file_name()) {
            (Some(directory), Some(name)) if !path.is_dir() => fs::canonicalize(directory).map(|real| real.join(name)),
            _ => fs::canonicalize(&path),
        };
        resolved.unwrap_or(path)
    }

    /// An absolute path that follows the link to each new release.
    pub fn by_link(&self, path: &Path) -> PathBuf {
        self.link.as_ref().unwrap_or(&self.first).join(path)
    }

    pub fn keep(&mut self) {
        self.kept = env::current_dir().unwrap_or_default();
    }

    pub fn go_back(&self) {
        if self.link.is_some() {
            _ = env::set_current_dir(&self.kept);
        }
    }
}
