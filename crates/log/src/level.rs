//! The least level at which this process writes a line.

use std::sync::atomic::{AtomicU8, Ordering};

use posse_config::Level;

static LEAST: AtomicU8 = AtomicU8::new(Level::Info as u8);

pub fn set_level(level: Level) {
    LEAST.store(level as u8, Ordering::Relaxed);
}

pub(crate) fn is_enabled(level: Level) -> bool {
    level as u8 >= LEAST.load(Ordering::Relaxed)
}
