//! The terminal, as the one who waits for an [`Admin`].

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::bail;
use indicatif::ProgressBar;
use posse_admin::{Admin, Watcher};
use posse_catalog::text::printable;

use crate::common::Common;
use crate::connect;
use crate::setup::{self, Interruption};
use crate::terminal::{progress, remark};

pub struct Console {
    bar: Mutex<ProgressBar>,
    interruption: OnceLock<Interruption>,
}

impl Console {
    /// Connects to the command's Redis, and does `work` there.
    pub fn run<T>(
        common: Common,
        work: impl AsyncFnOnce(&mut Admin<'_>, &Self) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let settings = common.settings()?;
        let console = Self { bar: ProgressBar::hidden().into(), interruption: OnceLock::new() };
        setup::block_on(async {
            let store = &mut connect::announced(&settings).await?;
            work(&mut Admin { store, settings: &settings, watcher: &console }, &console).await
        })
    }

    pub fn say(&self, sentences: Vec<String>) -> anyhow::Result<ExitCode> {
        sentences.iter().try_for_each(|text| writeln!(io::stdout(), "{}", printable(text)))?;
        Ok(ExitCode::SUCCESS)
    }

    pub fn print(&self, bytes: &[u8]) -> io::Result<()> {
        self.bar().suspend(|| io::stdout().write_all(bytes))
    }

    /// Asks the question unless the answer is known.
    pub fn confirm(&self, question: &str, is_answered: bool) -> anyhow::Result<()> {
        if !is_answered {
            write!(io::stderr(), "{question} [y/N] ")?;
            let mut answer = String::new();
            io::stdin().read_line(&mut answer)?;
            if !matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
                bail!("nothing was changed; answer y, or pass --yes");
            }
        }
        self.defer_interruption()
    }

    /// From now on, Ctrl-C waits for a safe point.
    pub fn defer_interruption(&self) -> anyhow::Result<()> {
        _ = self.interruption.set(Interruption::catch(None)?);
        Ok(())
    }

    fn bar(&self) -> MutexGuard<'_, ProgressBar> {
        self.bar.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Watcher for Console {
    fn warn(&self, text: String) {
        self.bar().suspend(|| remark(format_args!("warning: {text}")));
    }

    fn remark(&self, text: String) {
        remark(text);
    }

    fn begin(&self, doing: &'static str, jobs: usize) {
        std::mem::replace(&mut *self.bar(), progress(doing, jobs)).finish_and_clear();
    }

    fn step(&self) {
        self.bar().inc(1);
    }

    fn end(&self) {
        self.bar().finish_and_clear();
    }

    fn is_interrupted(&self) -> bool {
        self.interruption.get().is_some_and(Interruption::has_come)
    }
}
