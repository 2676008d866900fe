//! Which classes have sidekiq-throttled's rules, as far as the pool has learnt.

use std::collections::{BTreeSet, HashSet};

use posse_protocol::Waitlist;
use posse_protocol::runner::Kind;

use super::rules::{MAX_REMEMBERED, MAX_REMEMBERED_BYTES};
use crate::config::Config;
use crate::jobs::Held;

#[derive(Default)]
pub(super) struct ThrottledClasses {
    /// Whether the app has the gem.
    is_in_use: bool,
    throttled: BTreeSet<String>,
    free: HashSet<String>,
}

impl ThrottledClasses {
    pub fn new(config: &Config) -> Self {
        let Some(loaded) = &config.gems.throttled else { return Self::default() };
        Self { is_in_use: true, throttled: loaded.iter().cloned().collect(), free: HashSet::new() }
    }

    /// Says whether that is news.
    pub fn learn(&mut self, class: &str, is_throttled: bool) -> bool {
        let has_room = self.throttled.len() + self.free.len() < MAX_REMEMBERED && class.len() < MAX_REMEMBERED_BYTES;
        let is_known = if is_throttled { self.throttled.contains(class) } else { self.free.contains(class) };
        if is_known || !has_room || !self.is_in_use {
            return false;
        }
        if is_throttled {
            self.free.remove(class);
            self.throttled.insert(class.into());
        } else {
            self.throttled.remove(class);
            self.free.insert(class.into());
        }
        true
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.throttled.iter().map(String::as_str)
    }

    pub fn may_include(&self, held: &Held) -> bool {
        self.is_in_use && held.kind == Kind::Ruby && !self.free.contains(&*held.job.class())
    }

    /// Whether the gem must be asked about the jobs of this waitlist.
    pub fn covers(&self, list: &Waitlist) -> bool {
        self.is_in_use && (list.class.starts_with(Waitlist::THROTTLED) || self.throttled.contains(&*list.class))
    }
}
