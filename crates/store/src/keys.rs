//! The names of keys. Ours start with `posse:` and the version of their format; `docs/reliability.md` lists them.

use posse_catalog::QueueName;
use posse_job::suspect::Isolation;
use posse_protocol::exchange::Hold;
use posse_protocol::{Counter, Identity, JobId, Lane, Set, Source, Subject, Waitlist};
use serde::Serialize;

use crate::old_waitlists;

pub const CONTROLS: &str = "posse:1:controls";
pub const FENCES: &str = "posse:1:fences";
pub const LEASES: &str = "posse:1:leases";
pub const QUEUE_ASIDES: &str = "posse:1:asides";
pub const WAITLIST_ASIDES: &str = "posse:2:asides";
pub const APP: &str = "posse:2:app";
/// Has the token of the command whose turn it is to edit.
pub const EDITOR: &str = "posse:1:sifting";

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
pub fn waitlist_name(list: &Waitlist) -> String {
    waitlist(ISOLATIONS[list.isolation as usize].1, list)
}

/// The sorted set of the keys that have jobs, by how many.
pub fn lane_sizes(list: &Waitlist) -> String {
    format!("posse:2:sizes:{}", waitlist_name(list))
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
        Source::Waitlist(list) => format!("{LANES}{}", waitlist_name(list)),
        Source::Lane(Lane { list, key }) => format!("{LANE}{key}:{}", waitlist_name(list)),
        Source::Due(set) => set.key().into(),
    }
}

pub fn waitlist(prefix: &str, list: &Waitlist) -> String {
    format!("{prefix}{}@{}", list.class.replace('%', "%25").replace('@', "%40"), list.queue)
}

pub fn read_waitlist(text: &str, prefixes: impl IntoIterator<Item = (Isolation, &'static str)>) -> Option<Waitlist> {
    prefixes.into_iter().find_map(|(isolation, prefix)| {
        let (class, queue) = text.strip_prefix(prefix)?.split_once('@')?;
        let class = class.replace("%40", "@").replace("%25", "%").into();
        Some(Waitlist { class, queue: queue.into(), isolation })
    })
}

/// The source that has this key.
pub fn source_of(key: &str) -> Option<Source> {
    if let Some(name) = key.strip_prefix(LANES) {
        return read_waitlist(name, ISOLATIONS).map(Source::Waitlist);
    } else if let Some((id, name)) = key.strip_prefix(LANE).and_then(|rest| rest.split_once(':')) {
        return Some(Source::Lane(Lane { list: read_waitlist(name, ISOLATIONS)?, key: id.parse().ok()? }));
    }
    let set = || Set::ALL.into_iter().find(|set| set.key() == key).map(Source::Due);
    queue_name(key).map(Source::Queue).or_else(set)
}

/// A job's field in the hash of held jobs.
pub fn field(Hold { id, source }: &Hold) -> String {
    let mut number = itoa::Buffer::new();
    match source {
        Source::Queue(queue) => [number.format(id.0), ":queue:", queue].concat(),
        other => [number.format(id.0), ":", &of(other)].concat(),
    }
}

/// A field that Redis has. An earlier release may have written it otherwise than [`field`] would.
pub struct Field {
    pub text: String,
    pub hold: Hold,
}

pub fn read_field(text: String) -> Option<Field> {
    let (id, key) = text.split_once(':')?;
    let source = source_of(key).or_else(|| Some(Source::Lane(old_waitlists::waitlist_of(key)?.unsorted())))?;
    Some(Field { hold: Hold { id: JobId(id.parse().ok()?), source }, text })
}

/// Where the jobs of the lane with this key are while a command has them aside.
pub fn lane_aside(key: &str) -> String {
    format!("posse:2:aside:{key}")
}

/// The keys of a queue or a lane, as scripts know them.
#[derive(Serialize)]
pub struct List {
    pub key: String,
    /// The jobs that a command has passed over, in order.
    pub aside: String,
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
                Self { key, aside: format!("posse:1:aside:{name}"), registry: Some("queues"), name: name.to_string() }
            }
            _ => Self { aside: lane_aside(&key), registry: None, name: key.clone(), key },
        }
    }

    /// The set in which its aside is registered, under its name.
    pub fn aside_registry(&self) -> &'static str {
        if self.registry.is_some() { QUEUE_ASIDES } else { WAITLIST_ASIDES }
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
            let list = Waitlist::new(&class, queue.as_str().into(), ISOLATIONS[level].0);
            let lane = Source::Lane(Lane { list: list.clone(), key: posse_job::key::KeyId::of(&class) });
            prop_assert_eq!(source_of(&of(&lane.to_ask())), Some(lane.to_ask()));
            let hold = read_field(field(&Hold { id: JobId(7), source: lane.clone() })).unwrap().hold;
            prop_assert_eq!((hold.id, hold.source), (JobId(7), lane));

            for old in &old_waitlists::keys_of(&list)[1..] {
                let hold = read_field(format!("7:{}", old.key)).unwrap().hold;
                prop_assert_eq!(hold.source, Source::Lane(list.clone().unsorted()));
            }
        }
    }
}
