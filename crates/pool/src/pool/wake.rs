//! Keeping track of which queues and waitlists may have jobs to give.

use posse_store::{Exchange, Source, Traded};

use super::Pool;

impl Pool {
    pub(super) fn wake(&mut self, source: &Source) {
        match source {
            Source::Queue(queue) => self.queues.wake(queue),
            Source::Waitlist(list) if self.queues.has(&list.queue) && self.gates.wake(list, self.now) => {
                self.queues.wake(&list.queue)
            }
            Source::Waitlist(_) | Source::Due(_) => {}
        }
    }

    pub(super) fn pushed(&mut self, source: &Source) {
        if !matches!(source, Source::Queue(queue) if !self.standby.pushed(queue)) {
            self.wake(source);
        }
    }

    pub(super) fn summoned(&mut self) {
        self.standby.summon().for_each(|queue| self.queues.wake(&queue));
    }

    pub(super) fn note_what_is_left(&mut self, asked: &Exchange, traded: &Traded) {
        traded.not_empty.iter().for_each(|source| self.wake(source));
        traded.limited.iter().for_each(|(list, wait)| self.gates.rest(list.clone(), *wait, self.now));
        for source in asked.takes.iter().map(|take| &take.source) {
            let had_jobs = || traded.not_empty.contains(source) || traded.taken.iter().any(|job| job.source == *source);
            if let Source::Queue(queue) = source {
                self.standby.asked(queue, had_jobs);
            }
        }
        if traded.is_summoned {
            self.summoned();
        }
        // Redis does not tell a connection of its own pushes.
        asked.unlocks.iter().flat_map(|unlock| &unlock.successor).for_each(|(queue, _)| self.queues.wake(queue));
    }
}
