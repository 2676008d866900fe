//! The limit on a runner's memory: our own, and that of GitLab's memory killer.

use std::time::Duration;

use crate::layers::Layers;
use crate::{Error, MemoryLimit, Seconds};

impl Layers<'_> {
    pub(super) fn memory_limit(&mut self, flag: Option<u32>) -> Result<Option<MemoryLimit>, Error> {
        let ours =
            self.pick("max_rss", flag, &["posse['max_rss']"])?.filter(|mib| *mib > 0).map(|mib| u64::from(mib) << 20);
        let mut kibibytes = |name, variable| {
            Ok::<_, Error>(
                self.pick::<u64>(name, None, &[variable])?.filter(|kib| *kib > 0).map(|kib| kib.saturating_mul(1024)),
            )
        };
        let soft = kibibytes("memory_killer_max_rss", "SIDEKIQ_MEMORY_KILLER_MAX_RSS")?;
        let hard = kibibytes("memory_killer_hard_limit_rss", "SIDEKIQ_MEMORY_KILLER_HARD_LIMIT_RSS")?;
        // A leak can be fast, and a reading is cheap.
        let often = Duration::from_millis(50);
        if soft.or(hard).is_none() {
            return Ok(ours.map(|hard| MemoryLimit {
                hard: Some(hard),
                soft: None,
                grace: Duration::ZERO,
                interval: often,
                wait: None,
            }));
        }
        let mut seconds =
            |name, variable, usual| self.pick_or(name, None, &[variable], Seconds::new(usual)).map(|time| time.0);
        let interval = seconds("memory_killer_check_interval", "SIDEKIQ_MEMORY_KILLER_CHECK_INTERVAL", 3)?;
        Ok(Some(MemoryLimit {
            hard: ours.or(hard),
            soft,
            grace: seconds("memory_killer_grace_time", "SIDEKIQ_MEMORY_KILLER_GRACE_TIME", 900)?,
            interval: if ours.is_some() { often } else { interval.max(Duration::from_secs(2)) },
            wait: Some(seconds("memory_killer_shutdown_wait", "SIDEKIQ_MEMORY_KILLER_SHUTDOWN_WAIT", 30)?),
        }))
    }
}
