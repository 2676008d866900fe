//! The names of keys. `lua/keys.lua` defines each name or prefix, and `docs/reliability.md` says what the keys hold.
//! Only the prefixes of the waitlists of earlier releases are defined here.

use std::fmt::Display;

use posse_catalog::QueueName;
use posse_job::suspect::Isolation;
use posse_protocol::exchange::Hold;
use posse_protocol::{Counter, Identity, JobId, Lane, Set, Source, Subject, Waitlist};

pub const SOURCE: &str = include_str!("../lua/keys.lua");

/// The key or prefix that has this name in `lua/keys.lua`. In a constant, a wrong name fails the build.
pub const fn named(name: &str) -> &'static str {
    const fn after<'a>(text: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
        let mut at = 0;
        while at < prefix.len() {
            if at == text.len() || text[at] != prefix[at] {
                return None;
            }
            at += 1;
        }
        Some(text.split_at(at).1)
    }

    let mut text = SOURCE.as_bytes();
    while let [first, rest @ ..] = text {
        if *first == b'\n'
            && let Some(line) = after(rest, b"  ")
            && let Some(line) = after(line, name.as_bytes())
            && let Some(value) = after(line, b" = '")
        {
            let mut length = 0;
            while value[length] != b'\'' {
                length += 1;
            }
            return SOURCE.split_at(SOURCE.len() - value.len()).1.split_at(length).0;
        }
        text = rest;
    }
    panic!("lua/keys.lua has no key of this name")
}

macro_rules! constants {
    ($($constant:ident = $name:literal),+ $(,)?) => {
        $(pub const $constant: &str = named($name);)+
    };
}

constants! {
    QUEUE = "queue", QUEUES = "queues", PROCESSES = "processes", PROCESSED = "processed", FAILED = "failed",
    LIMIT_FETCH = "limit_fetch", HELD = "held", LARGE = "large", LEASES = "leases", FENCES = "fences",
    CONTROLS = "controls", CLASS_SLOTS = "class_slots", CLASS_STARTS = "class_starts", SLOTS = "slots",
    STARTS = "starts", ISOLATED = "isolated", LANE = "lane", READY = "ready", RESTING = "resting", SIZES = "sizes",
    EDITOR = "editor", QUEUE_ASIDE = "queue_aside", QUEUE_ASIDES = "queue_asides", LANE_ASIDE = "lane_aside",
    LANE_ASIDES = "lane_asides", CANCELLATION = "cancellation", CANCELLATIONS = "cancellations", BATCH = "batch",
    MEMBERS = "members", BATCHES = "batches", APP = "app", TICKS = "ticks", HISTORY = "history", BACKTRACE = "backtrace",
    DAEMONS = "daemons",
}

/// What comes first in the name of a waitlist's lanes.
const ISOLATIONS: [(Isolation, &str); 4] =
    [(Isolation::None, "any:"), (Isolation::Few, "few:"), (Isolation::Runner, "runner:"), (Isolation::Host, "host:")];

/// The prefix of a waitlist of an earlier release. In format 1 a waitlist is a sorted set.
pub const OLD_SORTED: &str = "posse:1:waitlist:";
/// In format 2 it is a list.
pub const OLD_LISTS: [(Isolation, &str); 4] = [
    (Isolation::None, "posse:2:waitlist:"),
    (Isolation::Few, "posse:2:suspects:few:"),
    (Isolation::Runner, "posse:2:suspects:runner:"),
    (Isolation::Host, "posse:2:suspects:host:"),
];

/// A pool's jobs: each [`field`] to its payload.
pub fn held(identity: &Identity) -> String {
    format!("{HELD}{identity}")
}

/// The key that has the payload of a pool's large job.
pub fn large(identity: &Identity, id: impl Display) -> String {
    format!("{LARGE}{identity}:{id}")
}

/// The same for a held job, if it is large.
pub fn large_of(identity: &Identity, hold: &Hold) -> Option<String> {
    hold.is_large.then(|| large(identity, hold.id.0))
}

pub fn slots(counter: &Counter) -> String {
    counted([CLASS_SLOTS, SLOTS], counter)
}

pub fn starts(counter: &Counter) -> String {
    counted([CLASS_STARTS, STARTS], counter)
}

fn counted([of_class, of_others]: [&str; 2], counter: &Counter) -> String {
    match (&counter.subject, counter.key) {
        (Subject::Class(class), None) => format!("{of_class}{class}"),
        (whose, None) => format!("{of_others}all:{}", subject(whose)),
        (whose, Some(key)) => format!("{of_others}{key}:{}", subject(whose)),
    }
}

pub fn subject(subject: &Subject) -> String {
    let (kind, name) = subject.parts();
    format!("{kind}:{name}")
}

/// What `lua/lib/lanes.lua` makes the keys of a waitlist's lanes from.
pub fn waitlist_name(list: &Waitlist) -> String {
    waitlist(ISOLATIONS[list.isolation as usize].1, list)
}

/// The sorted set of the keys that have jobs, by how many.
pub fn lane_sizes(list: &Waitlist) -> String {
    format!("{SIZES}{}", waitlist_name(list))
}

/// The sorted sets of the lanes that are ready, and of those that rest. Every lane with a job is in one of them.
pub fn sets_of_lanes(list: &Waitlist) -> [String; 2] {
    [READY, RESTING].map(|prefix| format!("{prefix}{}", waitlist_name(list)))
}

/// The slot of the one job that is being isolated on a host.
pub fn host_slot(identity: &Identity) -> String {
    format!("{ISOLATED}{}", identity.hostname())
}

pub fn queue(name: &str) -> String {
    format!("{QUEUE}{name}")
}

pub fn queue_name(key: &str) -> Option<QueueName> {
    key.strip_prefix(QUEUE).map(QueueName::from)
}

pub fn of(source: &Source) -> String {
    match source {
        Source::Queue(name) => queue(name),
        Source::Waitlist(list) => format!("{READY}{}", waitlist_name(list)),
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

/// The waitlist that had this key in an earlier release.
pub fn old_waitlist_of(key: &str) -> Option<Waitlist> {
    read_waitlist(key, OLD_LISTS.into_iter().chain([(Isolation::None, OLD_SORTED)]))
}

/// The source that has this key.
pub fn source_of(key: &str) -> Option<Source> {
    if let Some(name) = key.strip_prefix(READY) {
        return read_waitlist(name, ISOLATIONS).map(Source::Waitlist);
    } else if let Some((id, name)) = key.strip_prefix(LANE).and_then(|rest| rest.split_once(':')) {
        return Some(Source::Lane(Lane { list: read_waitlist(name, ISOLATIONS)?, key: id.parse().ok()? }));
    }
    let set = || Set::ALL.into_iter().find(|set| set.key() == key).map(Source::Due);
    queue_name(key).map(Source::Queue).or_else(set)
}

/// A job's field in the hash of held jobs. An earlier release cannot read the field of a large job, and so does not
/// take the field's empty value for a payload.
pub fn field(Hold { id, source, is_large }: &Hold) -> String {
    let (mut number, colon) = (itoa::Buffer::new(), if *is_large { "+:" } else { ":" });
    match source {
        Source::Queue(queue) => [number.format(id.0), colon, QUEUE, queue].concat(),
        other => [number.format(id.0), colon, &of(other)].concat(),
    }
}

/// A field that Redis has. An earlier release may have written it otherwise than [`field`] would.
pub struct Field {
    pub text: String,
    pub hold: Hold,
}

pub fn read_field(text: String) -> Option<Field> {
    let (id, key) = text.split_once(':')?;
    let source = source_of(key).or_else(|| Some(Source::Lane(old_waitlist_of(key)?.unsorted())))?;
    let (id, is_large) = id.strip_suffix('+').map_or((id, false), |id| (id, true));
    Some(Field { hold: Hold { id: JobId(id.parse().ok()?), source, is_large }, text })
}

/// The list in which a command keeps the jobs of a queue or a lane that it has passed over.
pub struct Aside {
    pub key: String,
    /// The set in which the aside is registered, and its name there.
    pub registry: &'static str,
    pub name: String,
}

impl Aside {
    /// `list` is the key of the queue or the lane.
    pub fn of(list: &str) -> Self {
        match list.strip_prefix(QUEUE) {
            Some(name) => Self { key: format!("{QUEUE_ASIDE}{name}"), registry: QUEUE_ASIDES, name: name.into() },
            None => Self { key: format!("{LANE_ASIDE}{list}"), registry: LANE_ASIDES, name: list.into() },
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::location::Part;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

        #[test]
        fn any_waitlist_reads_back_from_its_key(class in "[a@%:420]{0,8}", queue in "[q@%: ]{1,6}", level in 0..4usize, is_large: bool) {
            let list = Waitlist::new(&class, queue.as_str().into(), ISOLATIONS[level].0);
            let lane = Source::Lane(Lane { list: list.clone(), key: posse_job::key::KeyId::of(&class) });
            prop_assert_eq!(source_of(&of(&lane.to_ask())), Some(lane.to_ask()));
            let hold = read_field(field(&Hold { id: JobId(7), source: lane.clone(), is_large })).unwrap().hold;
            prop_assert_eq!((hold.id, hold.source, hold.is_large), (JobId(7), lane, is_large));

            for old in &Part::all_of_old_waitlist(&list)[1..] {
                let hold = read_field(format!("7:{}", old.key)).unwrap().hold;
                prop_assert_eq!(hold.source, Source::Lane(list.clone().unsorted()));
            }
        }
    }
}
