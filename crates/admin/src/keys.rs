//! Keys as commands read and show them. One that comes from an argument is as secret as that argument.

use std::collections::BTreeMap;

use posse_catalog::QueueName;
use posse_config::Settings;
use posse_job::key::{Key, KeyId, KeyPath};
use posse_job::{Job, compression};
use posse_protocol::{Subject, Waitlist};
use posse_store::{Location, Overview};

use crate::Watcher;

/// Where jobs have their keys: by the live daemons, else by the command's own settings, else by the lanes in Redis.
pub struct KeyPaths<'a> {
    paths: BTreeMap<Subject, KeyPath>,
    /// Whether sidekiq-throttled gives some jobs keys, which only Ruby can work out.
    has_throttled: bool,
    settings: &'a Settings,
}

impl<'a> KeyPaths<'a> {
    pub fn new(overview: &Overview, settings: &'a Settings) -> Self {
        let registered = overview.controls.waitlists.iter().map(|(list, path)| (owner(list), path.clone()));
        let configured = Subject::all_in(settings).map(|(subject, flow)| (subject, flow.fair_by.clone()));
        let live = overview.flows().into_iter().map(|(subject, flow)| (subject, flow.fair_by));
        let paths = registered.chain(configured).chain(live).filter_map(|(subject, path)| Some((subject, path?)));
        let has_throttled = overview.controls.waitlists.keys().any(|list| list.class.starts_with(Waitlist::THROTTLED));
        Self { paths: paths.collect(), has_throttled, settings }
    }

    /// The key of a job in this queue, as it may be shown. `None` if such jobs have no keys.
    pub fn key_of(&self, job: &Job, queue: &QueueName) -> Option<Key> {
        let class = job.class();
        let of_queue = || self.paths.get(&Subject::Queue(queue.clone()));
        let path = self.paths.get(&Subject::Class(class.as_ref().into())).or_else(of_queue)?;
        let inflated = path.needs_inflating(job).then(|| compression::inflate(job, self.settings.max_job_size).ok());
        let loggable = self.settings.workers.get(&*class).map_or(&[][..], |options| &options.loggable_arguments);
        let key = path.key_in(inflated.flatten().as_ref().unwrap_or(job), loggable);
        let is_hidden = matches!(path, KeyPath::Argument(..)) && !self.settings.log_arguments;
        Some(if is_hidden { key.concealed() } else { key })
    }

    /// How to show a lane's key, given one of its jobs.
    pub fn name(&self, id: KeyId, job: Option<&Job>, queue: &QueueName) -> Key {
        job.and_then(|job| self.key_of(job, queue)).filter(|key| key.id == id).unwrap_or(id.into())
    }

    /// The key of a stored job. In a lane it is the lane's, whatever the settings have said since.
    pub fn key_at(&self, location: &Location, job: Option<&Job>) -> Option<Key> {
        match location {
            Location::Lane(lane) if lane.key != KeyId::UNSORTED => Some(self.name(lane.key, job, &lane.list.queue)),
            _ if self.paths.is_empty() => None,
            _ => job.and_then(|job| self.key_of(job, &location.queue().cloned().unwrap_or_else(|| job.queue()))),
        }
    }

    /// A key that was typed, as it may be stored, logged and shown.
    pub fn vet(&self, key: Key, within: Option<&Subject>) -> Key {
        let is_public = |(subject, path): (&Subject, &KeyPath)| match path {
            KeyPath::Context(_) => true,
            KeyPath::Argument(position, names) => {
                let options =
                    self.settings.workers.get(subject.parts().1).filter(|_| matches!(subject, Subject::Class(_)));
                let is_loggable = options.is_some_and(|options| options.loggable_arguments.contains(position));
                self.settings.log_arguments && (is_loggable || (names.is_empty() && key.is_number()))
            }
        };
        let is_known = match within.and_then(|subject| self.paths.get_key_value(subject)) {
            Some(own) => is_public(own),
            None if self.paths.is_empty() || self.has_throttled => false,
            None => self.paths.iter().all(is_public),
        };
        if is_known { key } else { key.concealed() }
    }

    /// Warns if, as far as can be seen, no job there has a key.
    pub fn check(&self, within: Option<&Subject>, watcher: &dyn Watcher) {
        let may_give_keys =
            |other: &Subject| within.is_none_or(|subject| subject == other || subject.parts().0 != other.parts().0);
        if !self.has_throttled && !self.paths.keys().any(may_give_keys) {
            let whose = within.map_or_else(|| "any class or queue".into(), Subject::to_string);
            watcher.warn(format!("no running daemon has 'fair_by' for {whose}, so those jobs have no keys"));
        }
    }
}

fn owner(list: &Waitlist) -> Subject {
    if list.is_shared() { Subject::Queue(list.queue.clone()) } else { Subject::Class(list.class.clone()) }
}
