//! Which app is run, and with what environment and arguments.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::absolute;
use crate::layers::Layers;
use crate::{App, AppFlags, DaemonFlags, Error, Secret};

const OMNIBUS_ROOT: &str = "/opt/gitlab/embedded/service/gitlab-rails";

impl Layers<'_> {
    pub(super) fn app(&mut self, flags: &AppFlags, sidekiq_config: Option<&Path>) -> Result<Option<App>, Error> {
        let require = self.pick("require", flags.require.clone(), &["posse['require']"])?;
        let ruby = self.pick_or("ruby", flags.ruby.clone(), &["posse['ruby']"], "ruby".into())?;
        let is_rails = |root: &Path| root.join("config/application.rb").exists();
        let is_implied = require.is_none() && (is_rails(".".as_ref()) || names_an_app(sidekiq_config));
        let omnibus = Some(PathBuf::from(OMNIBUS_ROOT)).filter(|root| self.file.is_omnibus && is_rails(root));
        let require = require.or(is_implied.then(|| ".".into())).or(omnibus);
        let Some(require) = require.map(|path| absolute(&path)) else { return Ok(None) };
        let beside = if require.is_dir() { Some(require.as_path()) } else { require.parent() };
        let gemfiles = beside.into_iter().chain([Path::new(".")]).map(|dir| absolute(&dir.join("Gemfile")));
        let named = self.variable("BUNDLE_GEMFILE").map(|path| absolute(path.as_ref()));
        let gemfile = named.into_iter().chain(gemfiles.filter(|path| path.exists())).next();
        Ok(Some(App { require, is_implied, ruby, gemfile }))
    }

    /// sidekiq-cluster and Sidekiq rank the variables differently. Groups show which of them is being replaced.
    pub(super) fn environment(&mut self, flag: Option<String>, has_groups: bool) -> Result<String, Error> {
        let [first, second] =
            if has_groups || self.file.is_omnibus { ["RAILS_ENV", "APP_ENV"] } else { ["APP_ENV", "RAILS_ENV"] };
        let places = [first, second, "RACK_ENV", "posse['environment']", "gitlab_rails['environment']"];
        self.pick_or(
            "environment",
            flag,
            &places,
            if self.file.is_omnibus { "production" } else { "development" }.into(),
        )
    }

    pub(super) fn app_variables(&mut self) -> Result<BTreeMap<String, Secret>, Error> {
        self.pick_or("env", None, &["posse['env']", "gitlab_rails['env']"], BTreeMap::new())
    }

    pub(super) fn sidekiq_arguments(
        &mut self,
        flags: &DaemonFlags,
        file: Option<PathBuf>,
    ) -> Result<Vec<String>, Error> {
        self.require(
            "sidekiq_config",
            file.as_ref().is_none_or(|file| file.exists()),
            "names a file that does not exist",
        )?;
        let tag = self.pick("tag", flags.tag.clone(), &["posse['tag']"])?;
        let mut arguments = Vec::new();
        arguments.extend(file.map(|file| format!("-C{}", file.display())));
        arguments.extend(tag.map(|tag| format!("-g{tag}")));
        arguments.extend(flags.sidekiq_queues.iter().map(|queue| format!("-q{queue}")));
        Ok(arguments)
    }
}

/// Whether Sidekiq's settings file has `:require:`. Only Ruby can read the file properly, as it may hold ERB.
fn names_an_app(sidekiq_config: Option<&Path>) -> bool {
    let usual = ["config/sidekiq.yml", "config/sidekiq.yml.erb"].map(Path::new);
    let text = sidekiq_config.into_iter().chain(usual).find_map(|path| posse_catalog::text::read(path).ok());
    text.is_some_and(|text| text.lines().any(|line| line.trim_start_matches([' ', ':']).starts_with("require:")))
}
