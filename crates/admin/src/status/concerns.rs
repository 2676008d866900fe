//! What needs attention, in words.

use serde::Serialize;

use super::{Daemon, Queue, Report};
use crate::{brief, counted};

/// A queue is behind if its next job has waited this many seconds.
pub const BEHIND: f64 = 10.0;
/// A job is slow if it has run for this many.
const SLOW: f64 = 900.0;
const MAX_OF_A_KIND: usize = 5;

#[derive(Debug, Serialize)]
pub struct Concern {
    /// Whether jobs are not getting done.
    pub is_urgent: bool,
    pub text: String,
    /// The page that says more, as a link from the overview.
    pub page: &'static str,
    pub queue: Option<String>,
}

impl Report {
    /// The urgent ones first.
    pub fn concerns(&self) -> Vec<Concern> {
        let about = |is_urgent, page, text| Concern { is_urgent, text, page, queue: None };
        let mut found = Vec::new();
        if self.processes.iter().all(|process| process.quiet) {
            found.push(about(true, "processes", "No process is taking jobs.".into()));
        }
        let troubled = Vec::from_iter(self.worst_queues().into_iter().filter_map(|queue| self.concern_for(queue)));
        let more = troubled.len().saturating_sub(MAX_OF_A_KIND);
        found.extend(troubled.into_iter().take(MAX_OF_A_KIND));
        found.extend(
            (more > 0)
                .then(|| about(true, "queues", format!("Behind or unheard as well: {}.", counted(more, "queue")))),
        );
        for process in self.processes.iter().filter(|process| process.is_silent()).take(MAX_OF_A_KIND) {
            found.push(about(
                true,
                "processes",
                format!("The process {} has been silent for {}.", process.identity, brief(process.silent_s)),
            ));
        }
        found.extend(self.stalls().take(MAX_OF_A_KIND).map(|stall| about(true, "processes", format!("{stall}."))));
        let mut of_daemons = Vec::from_iter(self.daemons.iter().flat_map(Daemon::troubles));
        of_daemons.sort_by_key(|(is_urgent, _)| !is_urgent);
        for (is_urgent, trouble) in of_daemons.into_iter().take(MAX_OF_A_KIND) {
            found.push(about(is_urgent, "processes", trouble));
        }
        for job in self.running.iter().filter(|job| job.age_s > SLOW).take(MAX_OF_A_KIND) {
            found.push(about(
                false,
                "processes",
                format!("A job of {:.200} has run for {}.", job.class, brief(job.age_s)),
            ));
        }
        if !self.pauses.is_empty() {
            found.push(about(false, "queues", format!("{} in force.", counted(self.pauses.len(), "pause"))));
        }
        for (count, state) in [(self.dead, "dead"), (self.retry, "waiting for a retry")] {
            let text = format!("{} {} {state}.", counted(count, "job"), if count == 1 { "is" } else { "are" });
            found.extend((count > 0).then(|| about(false, "failures", text)));
        }
        let others = self.warnings.iter().skip(self.unheard);
        found.extend(others.take(MAX_OF_A_KIND).map(|warning| about(false, "processes", warning.clone())));
        found
    }

    /// Each pool that beats and cannot take jobs, with the reason.
    pub fn stalls(&self) -> impl Iterator<Item = String> {
        let beating = self.processes.iter().filter(|process| !process.is_silent());
        beating.filter_map(|process| Some(format!("the pool {} {:.300}", process.identity, process.trouble.as_ref()?)))
    }

    fn concern_for(&self, queue: &Queue) -> Option<Concern> {
        let (name, jobs) = (&queue.name, counted(queue.total(), "job"));
        let mut text = match queue {
            _ if queue.total() == 0 || queue.paused => return None,
            Queue { listeners: 0, .. } => format!("Nothing listens to the queue {name}, which holds {jobs}."),
            _ if queue.latency_s >= BEHIND => {
                let bound = if queue.latency_sampled { "at least " } else { "" };
                format!("The queue {name} is {bound}{} behind, with {jobs}.", brief(queue.latency_s))
            }
            _ => return None,
        };
        if let Some(key) = self.keys.iter().find(|key| key.queue == *name && 2 * key.waiting > queue.total()) {
            text += &format!(" The key {} has {}% of them.", key.key, 100 * key.waiting / queue.total());
        }
        if let Some(most) = queue.classes.first().filter(|most| most.share > 0.5 && queue.total() > 1) {
            text += &format!(" About {:.0}% are {}.", most.share * 100.0, most.class);
        }
        Some(Concern { is_urgent: true, text, page: "queue", queue: Some(name.to_string()) })
    }
}
