//! The names of keys. Ours start with `posse:` and the version of their format; `docs/reliability.md` lists them.

use posse_catalog::QueueName;
use posse_job::suspect::Isolation;
use posse_protocol::{Identity, JobId, Set, Source, Waitlist, exchange::Hold};
use serde::Serialize;

pub const CONTROLS: &str = "posse:1:controls";
pub const LEASES: &str = "posse:1:leases";
/// Has the token of the command whose turn it is to edit.
pub const QUEUE_ASIDES: &str = "posse:1:asides";
pub const WAITLIST_ASIDES: &str = "posse:2:asides";
pub const APP: &str = "posse:2:app";
pub const EDITOR: &str = "posse:1:sifting";

/// A waitlist in format 1, which is a sorted set.
const SORTED_WAITLIST: &str = "posse:1:waitlist:";
const WAITLISTS: [(Isolation, &str); 4] = [
    (Isolation::None, "posse:2:waitlist:"),
    (Isolation::Few, "posse:2:suspects:few:"),
    (Isolation::Runner, "posse:2:suspects:runner:"),
    (Isolation::Host, "posse:2:suspects:host:"),
];

/// The lock of a unique job and its twins.
pub fn lock(digest: &str) -> String {
    format!("posse:1:unique:{digest}")
}

/// A pool's jobs: each [`field`] to its payload.
pub fn held(identity: &Identity) -> String {
    format!("posse:1:held:{identity}")
}

pub fn slots(class: &str) -> String {
    format!("posse:1:slots:{class}")
}

pub fn starts(class: &str) -> String {
    format!("posse:1:starts:{class}")
}

/// The slot of the one job that is being isolated on a host.
pub fn host_slot(identity: &Identity) -> String {
    format!("posse:2:isolated:{}", identity.hostname())
}

pub fn queue(name: &str) -> String {
    format!("queue:{name}")
}

pub fn queue_name(key: &str) -> Option<QueueName> {
    key.strip_prefix("queue:").map(QueueName::from)
}

pub fn of(source: &Source) -> String {
    match source {
        Source::Queue(name) => queue(name),
        Source::Waitlist(list) => waitlist(WAITLISTS[list.isolation as usize].1, list),
        Source::Due(set) => set.key().into(),
    }
}

fn waitlist(prefix: &str, list: &Waitlist) -> String {
    format!("{prefix}{}@{}", list.class.replace('%', "%25").replace('@', "%40"), list.queue)
}

/// The queue, waitlist or set that has this key.
pub fn source_of(key: &str) -> Option<Source> {
    let as_waitlist = |(isolation, prefix): (Isolation, &str)| {
        let (class, queue) = key.strip_prefix(prefix)?.split_once('@')?;
        let class = class.replace("%40", "@").replace("%25", "%").into();
        Some(Source::Waitlist(Waitlist { class, queue: queue.into(), isolation }))
    };
    (queue_name(key).map(Source::Queue))
        .or_else(|| WAITLISTS.into_iter().chain([(Isolation::None, SORTED_WAITLIST)]).find_map(as_waitlist))
        .or_else(|| Set::ALL.into_iter().find(|set| set.key() == key).map(Source::Due))
}

/// What follows a job's id in its field. A waitlist has its name of format 1, so that any release can recover the job.
pub fn field_suffix(source: &Source) -> String {
    match source {
        Source::Waitlist(list) => format!(":{}", waitlist(SORTED_WAITLIST, list)),
        other => format!(":{}", of(other)),
    }
}

/// A job's field in the hash of held jobs.
pub fn field(Hold { id, source }: &Hold) -> String {
    let mut number = itoa::Buffer::new();
    match source {
        Source::Queue(queue) => [number.format(id.0), ":queue:", queue].concat(),
        other => [number.format(id.0), &field_suffix(other)].concat(),
    }
}

pub fn read_field(field: &str) -> Option<Hold> {
    let (id, key) = field.split_once(':')?;
    Some(Hold { id: JobId(id.parse().ok()?), source: source_of(key)? })
}

/// The keys of a queue or waitlist, as scripts know them.
#[derive(Serialize)]
pub struct List {
    pub key: String,
    /// The jobs that a command has passed over, in order.
    pub aside: String,
    /// The jobs that a release with format 1 has put on this waitlist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sorted: Option<String>,
    /// The set in which a queue is registered, and its name there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub registry: Option<&'static str>,
    pub name: String,
}

impl List {
    pub fn of(source: &Source) -> Self {
        let key = of(source);
        match source {
            Source::Queue(name) => {
                let (aside, name) = (format!("posse:1:aside:{name}"), name.to_string());
                Self { key, aside, sorted: None, registry: Some("queues"), name }
            }
            _ => {
                let (aside, name) = (format!("posse:2:aside:{key}"), key.clone());
                Self { key, aside, sorted: sorted_waitlist(source), registry: None, name }
            }
        }
    }

    /// The set in which its aside is registered, under its name.
    pub fn aside_registry(&self) -> &'static str {
        if self.registry.is_some() { QUEUE_ASIDES } else { WAITLIST_ASIDES }
    }
}

pub fn sorted_waitlist(source: &Source) -> Option<String> {
    source.waitlist().filter(|list| list.isolation == Isolation::None).map(|list| waitlist(SORTED_WAITLIST, list))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

        #[test]
        fn any_waitlist_reads_back_from_its_key(class in "[a@%:420]{0,8}", queue in "[q@%: ]{1,6}", level in 0..4usize) {
            let source = |isolation| Source::Waitlist(Waitlist::new(&class, queue.as_str().into(), isolation));
            let isolated = source(WAITLISTS[level].0);
            prop_assert_eq!(source_of(&of(&isolated)), Some(isolated.clone()));
            let hold = read_field(&field(&Hold { id: JobId(7), source: isolated })).unwrap();
            prop_assert_eq!((hold.id, hold.source), (JobId(7), source(Isolation::None)));
        }
    }
}
