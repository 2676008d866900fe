//! The names of keys. Ours start with `posse:` and the version of their format; `docs/reliability.md` lists them.

use posse_catalog::QueueName;
use posse_job::suspect::Isolation;
use posse_protocol::exchange::Hold;
use posse_protocol::{Counter, Identity, JobId, Lane, Set, Source, Subject, Waitlist};
use serde::Serialize;

pub const CONTROLS: &str = "posse:1:controls";
pub const FENCES: &str = "posse:1:fences";
pub const LEASES: &str = "posse:1:leases";
pub const QUEUE_ASIDES: &str = "posse:1:asides";
pub const WAITLIST_ASIDES: &str = "posse:2:asides";
pub const APP: &str = "posse:2:app";
/// Has the token of the command whose turn it is to edit.
pub const EDITOR: &str = "posse:1:sifting";

/// A waitlist in format 1, which is a sorted set.
const SORTED_WAITLIST: &str = "posse:1:waitlist:";
const WAITLISTS: [(Isolation, &str); 4] = [
    (Isolation::None, "posse:2:waitlist:"),
    (Isolation::Few, "posse:2:suspects:few:"),
    (Isolation::Runner, "posse:2:suspects:runner:"),
    (Isolation::Host, "posse:2:suspects:host:"),
];

const LANE: &str = "posse:2:lane:";
const LANES: &str = "posse:2:lanes:";
/// What comes first in the name of a waitlist's lanes.
const ISOLATIONS: [(Isolation, &str); 4] =
    [(Isolation::None, "any:"), (Isolation::Few, "few:"), (Isolation::Runner, "runner:"), (Isolation::Host, "host:")];

/// The lock of a unique job and its twins.
pub fn lock(digest: &str) -> String {
    format!("posse:1:unique:{digest}")
}

/// A pool's jobs: each [`field`] to its payload.
pub fn held(identity: &Identity) -> String {
    format!("posse:1:held:{identity}")
}

pub fn slots(counter: &Counter) -> String {
    counted("slots", counter)
}

pub fn starts(counter: &Counter) -> String {
    counted("starts", counter)
}

fn counted(what: &str, counter: &Counter) -> String {
    match (&counter.subject, counter.key) {
        (Subject::Class(class), None) => format!("posse:1:{what}:{class}"),
        (whose, None) => format!("posse:2:{what}:all:{}", subject(whose)),
        (whose, Some(key)) => format!("posse:2:{what}:{key}:{}", subject(whose)),
    }
}

pub fn subject(subject: &Subject) -> String {
    let (kind, name) = subject.parts();
    format!("{kind}:{name}")
}

/// What `lanes.lua` makes the keys of a waitlist's lanes from.
pub fn lanes_name(list: &Waitlist) -> String {
    waitlist(ISOLATIONS[list.isolation as usize].1, list)
}

/// The sorted set of the keys that have jobs, by how many.
pub fn lane_sizes(list: &Waitlist) -> String {
    format!("posse:2:sizes:{}", lanes_name(list))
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
        Source::Lanes(list) => format!("{LANES}{}", lanes_name(list)),
        Source::Lane(Lane { list, key }) => format!("{LANE}{key}:{}", lanes_name(list)),
        Source::Due(set) => set.key().into(),
    }
}

fn waitlist(prefix: &str, list: &Waitlist) -> String {
    format!("{prefix}{}@{}", list.class.replace('%', "%25").replace('@', "%40"), list.queue)
}

fn read_waitlist(text: &str, prefixes: impl IntoIterator<Item = (Isolation, &'static str)>) -> Option<Waitlist> {
    prefixes.into_iter().find_map(|(isolation, prefix)| {
        let (class, queue) = text.strip_prefix(prefix)?.split_once('@')?;
        let class = class.replace("%40", "@").replace("%25", "%").into();
        Some(Waitlist { class, queue: queue.into(), isolation })
    })
}

/// The source that has this key.
pub fn source_of(key: &str) -> Option<Source> {
    if let Some(name) = key.strip_prefix(LANES) {
        return read_waitlist(name, ISOLATIONS).map(Source::Lanes);
    } else if let Some((id, name)) = key.strip_prefix(LANE).and_then(|rest| rest.split_once(':')) {
        return Some(Source::Lane(Lane { list: read_waitlist(name, ISOLATIONS)?, key: id.parse().ok()? }));
    }
    let waitlists = WAITLISTS.into_iter().chain([(Isolation::None, SORTED_WAITLIST)]);
    (queue_name(key).map(Source::Queue))
        .or_else(|| read_waitlist(key, waitlists).map(Source::Waitlist))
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
    match source {
        Source::Waitlist(list) if list.isolation == Isolation::None => Some(waitlist(SORTED_WAITLIST, list)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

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

            let list = Waitlist::new(&class, queue.as_str().into(), WAITLISTS[level].0);
            let lane = Source::Lane(Lane { list, key: posse_job::key::KeyId::of(&class) });
            prop_assert_eq!(source_of(&of(&lane.to_ask())), Some(lane.to_ask()));
            prop_assert_eq!(read_field(&field(&Hold { id: JobId(7), source: lane.clone() })).unwrap().source, lane);
        }
    }
}
