//! Where the plans come from: the settings, as they read in the newest release.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use posse_config::{Resolved, Settings};
use posse_log as log;
use posse_protocol::plan::Plan;
use posse_supervisor_core::Generation;

use crate::error::Error;
use crate::event::{Event, Events};
use crate::release::Release;
use crate::sinks::Sinks;
use crate::terminal::Terminal;

/// Reads the settings again, for a reload.
pub type Reload = Arc<dyn Fn() -> Result<Resolved, String> + Send + Sync>;

pub(crate) struct Source {
    reload: Reload,
    release: Release,
    pub terminal: Terminal,
    sinks: Sinks,
    /// The settings file by way of any link to the release, and where that led at the start.
    configs: Vec<PathBuf>,
    /// The generation whose settings are being read. An answer for any other comes too late.
    awaited: Option<Generation>,
}

impl Source {
    pub fn new(reload: Reload, config: Option<PathBuf>, sinks: Sinks) -> Self {
        let release = Release::find();
        let config = config.map(|path| release.by_link(&path));
        let first = config.as_ref().and_then(|path| fs::canonicalize(path).ok());
        let configs = config.into_iter().chain(first).collect();
        Self { reload, release, terminal: Terminal::find(), sinks, configs, awaited: None }
    }

    /// Where the settings file's path leads now, and where it led at the start.
    pub fn configs(&self) -> Vec<PathBuf> {
        self.configs.iter().filter_map(|path| fs::canonicalize(path).ok()).collect()
    }

    /// Ties the settings to the present release, and gives a plan for each pool.
    pub fn plans(&self, settings: &mut Settings) -> Vec<Plan> {
        self.release.pin(settings);
        self.terminal.plans(settings)
    }

    /// It reads on a thread of its own, because a file on a network mount may take any time.
    pub fn begin_reading(&mut self, generation: Generation, events: &Events) {
        self.awaited = Some(generation);
        let (entered, reload, events) = (self.release.enter_again(), self.reload.clone(), events.clone());
        tokio::task::spawn_blocking(move || {
            _ = events.send(Event::Read(generation, entered.and_then(|()| reload()).map(Box::new)));
        });
    }

    /// Applies those of the new settings that concern the supervisor itself, and gives a plan for each pool.
    /// Gives `None` if the reload that asked for the settings ended while they were being read.
    pub fn finish_reading(
        &mut self,
        generation: Generation,
        read: Result<Box<Resolved>, String>,
        old: &Settings,
    ) -> Option<Result<Vec<Plan>, String>> {
        self.awaited.take_if(|awaited| *awaited == generation)?;
        Some(read.and_then(|resolved| {
            let Resolved { mut settings, warnings, .. } = *resolved;
            if fixed(&settings) != fixed(old) {
                return Err(
                    "embedded_redis, pidfile, the ports and web_prefix change only with a full stop and start".into()
                );
            }
            self.adopt(&settings).map_err(|error| error.to_string())?;
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            Ok(self.plans(&mut settings))
        }))
    }

    pub fn keep(&mut self) {
        self.release.keep();
    }

    pub fn go_back(&mut self, old: &Settings) {
        self.awaited = None;
        self.release.go_back();
        if let Err(error) = self.adopt(old) {
            tracing::error!("{error}");
        }
    }

    fn adopt(&self, settings: &Settings) -> Result<(), Error> {
        self.sinks.reopen(&settings.logs)?;
        log::set_level(settings.log_level);
        Ok(())
    }
}

/// The settings that no reload can change.
fn fixed(settings: &Settings) -> impl PartialEq + '_ {
    let Settings { embedded_redis, pidfile, metrics, health, web, .. } = settings;
    (embedded_redis, pidfile, metrics, health, &web.address, &web.prefix)
}
