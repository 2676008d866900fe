//! Warnings that a pause or a limit may not do what was meant.

use posse_catalog::{Catalog, Query, did_you_mean};
use posse_config::Settings;
use posse_protocol::Subject;
use posse_store::Overview;

use crate::Watcher;

pub(crate) fn check_subject(subject: &Subject, settings: &Settings, overview: &Overview, watcher: &dyn Watcher) {
    match subject {
        Subject::Class(class) => check_class(class, settings, watcher),
        Subject::Queue(name) if overview.queues.iter().any(|queue| queue.name == *name) => {}
        Subject::Queue(name) => {
            warn_of_unknown(watcher, name, "a queue in use", overview.queues.iter().map(|queue| &*queue.name))
        }
    }
}

pub(crate) fn check_class(class: &str, settings: &Settings, watcher: &dyn Watcher) {
    let catalog = &settings.router.catalog;
    if !settings.workers.contains_key(class) && !catalog.entries().is_empty() && catalog.find(class).is_none() {
        let classes = catalog.entries().iter().filter_map(|entry| entry.worker_name.as_deref());
        warn_of_unknown(watcher, class, "in the catalogue", classes);
    }
}

pub(crate) fn warn_of_sidekiqs(overview: &Overview, watcher: &dyn Watcher) {
    if let count @ 1.. = overview.processes.iter().filter(|process| !process.is_posse()).count() {
        watcher.warn(format!("{count} plain Sidekiq processes use this Redis, and will not obey"));
    }
}

pub(crate) fn check_query(query: &Query, catalog: &Catalog, watcher: &dyn Watcher) {
    match catalog.entries().iter().filter(|entry| query.matches(entry)).count() {
        _ if catalog.entries().is_empty() => {
            watcher.remark("Each daemon applies the query to its own catalogue.".into())
        }
        0 => watcher.warn("it selects no class in the catalogue".into()),
        count => watcher.remark(format!("It selects {count} classes in the catalogue.")),
    }
}

fn warn_of_unknown<'a>(watcher: &dyn Watcher, name: &str, what: &str, known: impl Iterator<Item = &'a str>) {
    let advice = did_you_mean(name, known);
    watcher.warn(format!("{name} is not {what}{advice}"));
}
