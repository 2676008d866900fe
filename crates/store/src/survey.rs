//! Looking at the whole system: how many jobs wait where, and who would take them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use posse_catalog::QueueName;
use posse_config::{Flow, Limits};
use posse_job::{Job, Timestamp};
use posse_protocol::{Controls, Set, Source, Subject, Target, Waitlist};

use crate::error::is_mistyped;
use crate::processes::Process;
use crate::recovery::READ_BYTES;
use crate::reply::Reply;
use crate::script::{Script, script, words};
use crate::store::Store;
use crate::{Error, Lanes, Location, keys};

static SURVEY: Script = script!("survey");
static SAMPLE: Script = script!("sample");

/// How many jobs stand for a queue. Redis walks a list to reach each.
const SAMPLE_SIZE: usize = 100;

#[derive(Clone, Debug)]
pub struct Overview {
    pub queues: Vec<QueueState>,
    pub processes: Vec<Process>,
    pub controls: Controls,
    /// Those that hold jobs.
    pub waitlists: BTreeMap<Waitlist, Lanes>,
    /// The keys that hold another type than they should. They count as empty.
    pub mistyped: Vec<String>,
    sets: [usize; 3],
}

/// A queue or a waitlist.
#[derive(Clone, Default)]
pub(crate) struct ListState {
    pub size: usize,
    /// Since when a queue's next job has waited.
    since: Option<Timestamp>,
    is_mistyped: bool,
}

#[derive(Clone, Debug)]
pub struct QueueState {
    pub name: QueueName,
    pub size: usize,
    /// How long its next job has waited, or one in a lane that waits only for its turn, if that is longer.
    pub latency: Duration,
    /// The processes that take from it, less the quiet ones.
    pub listeners: usize,
    /// The jobs in its waitlists and lanes, which `size` leaves out.
    pub waiting: usize,
    pub is_paused: bool,
}

impl Overview {
    pub fn size_of(&self, set: Set) -> usize {
        self.sets[set as usize]
    }

    /// The limits and keys in force, from the live pools' settings and the controls.
    pub fn flows(&self) -> BTreeMap<Subject, Flow> {
        let changed = self.controls.overrides.keys().map(|(subject, _)| (subject.clone(), Flow::default()));
        let mut flows: BTreeMap<_, _> = changed.collect();
        flows.extend(self.processes.iter().flat_map(Process::flows));
        flows.iter_mut().for_each(|(subject, flow)| *flow = self.controls.flow(subject, Some(flow)));
        flows
    }

    /// Those of whole classes.
    pub fn limits(&self) -> BTreeMap<String, Limits> {
        let of_class = |(subject, flow): (Subject, Flow)| match subject {
            Subject::Class(class) => Some((class.to_string(), flow.limits)),
            Subject::Queue(_) => None,
        };
        self.flows().into_iter().filter_map(of_class).collect()
    }

    /// How many jobs each waitlist holds back for each reason.
    pub fn held_back(&self) -> impl Iterator<Item = (&Waitlist, usize, &'static str)> {
        let by_reason = self.waitlists.iter().flat_map(|(list, lanes)| {
            let keyed = lanes.size.saturating_sub(lanes.unsorted);
            [(list, lanes.unsorted, Location::reason_for(list, false)), (list, keyed, Location::reason_for(list, true))]
        });
        by_reason.filter(|(_, size, _)| *size > 0)
    }
}

impl QueueState {
    pub fn total(&self) -> usize {
        self.size + self.waiting
    }

    pub fn is_unheard(&self) -> bool {
        self.total() > 0 && self.listeners == 0
    }

    pub fn unheard_warning(&self) -> String {
        let (name, count) = (&self.name, self.total());
        let jobs = if count == 1 { "job" } else { "jobs" };
        format!(
            "the queue {name} holds {count} {jobs} and has no live listener; move them with `posse migrate`, or add \
             {name} to a group"
        )
    }
}

impl Store {
    /// The queues that hold jobs, registered or not. GitLab unregisters those that it no longer routes to.
    ///
    /// This reads the whole keyspace, in small steps, so it is for commands and not for daemons.
    pub async fn full_queues(&mut self) -> Result<BTreeSet<QueueName>, Error> {
        let aside = self.command("SMEMBERS", words![keys::QUEUE_ASIDES]).await?.items();
        let aside = aside.map(|name| name.text().as_str().into());
        Ok(self.lists_matching("queue:*").await?.iter().filter_map(|key| keys::queue_name(key)).chain(aside).collect())
    }

    pub(crate) async fn lists_matching(&mut self, pattern: &str) -> Result<BTreeSet<String>, Error> {
        let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
        loop {
            let scan = words![cursor, "MATCH", pattern, "COUNT", 1000, "TYPE", "list"];
            let [next, keys] = self.command("SCAN", scan).await?.split();
            found.extend(keys.items().map(Reply::text));
            cursor = next.text();
            if cursor == "0" {
                return Ok(found);
            }
        }
    }

    /// It covers the queues in `names`, those that clients have registered, and those that processes listen to.
    pub async fn overview(&mut self, mut names: BTreeSet<QueueName>) -> Result<Overview, Error> {
        let (mut mistyped, mut processes, mut waitlists) = (Vec::new(), Vec::new(), BTreeMap::new());
        for identity in or_empty(self.identities().await, "processes", &mut mistyped)? {
            processes.extend(or_empty(self.process(identity.clone()).await, &identity, &mut mistyped)?);
        }
        // No pool can beat while one of these is mistyped, so none can say so.
        for (command, key) in [("ZCARD", keys::LEASES), ("HLEN", keys::FENCES)] {
            or_empty(self.command(command, words![key]).await, key, &mut mistyped)?;
        }
        let controls = or_empty(self.controls().await, keys::CONTROLS, &mut mistyped)?;
        for list in controls.waitlists.keys() {
            waitlists.insert(list.clone(), self.lanes(list).await?);
        }
        for list in &controls.old_waitlists {
            let (size, lanes) = (self.size_of_old(list).await?, waitlists.entry(list.clone()).or_default());
            lanes.size += size;
            lanes.unsorted += size;
        }
        waitlists.retain(|_, lanes: &mut Lanes| lanes.size > 0);
        names.extend(waitlists.keys().map(|list| list.queue.clone()));
        let registered = or_empty(self.command("SMEMBERS", words!["queues"]).await, "queues", &mut mistyped)?;
        names.extend(registered.items().map(|name| name.text().as_str().into()));
        names.extend(processes.iter().flat_map(|process| &process.queues).cloned());
        let mut listeners = HashMap::<_, usize>::new();
        for process in processes.iter().filter(|process| !process.is_quiet) {
            BTreeSet::from_iter(&process.queues).into_iter().for_each(|name| *listeners.entry(name).or_default() += 1);
        }

        let (lists, mut queues) = (Vec::from_iter(names.iter().cloned().map(Source::Queue)), Vec::new());
        for (name, ListState { size, since, is_mistyped }) in names.into_iter().zip(self.survey(&lists).await?) {
            if is_mistyped {
                mistyped.push(format!("queue:{name}"));
            }
            let its_lanes = || waitlists.iter().filter(|(list, _)| list.queue == name);
            let is_paused = |list: &Waitlist| {
                controls
                    .paused(Timestamp::now())
                    .any(|pause| matches!(&pause.target, Target::Class(class) if **class == *list.class))
            };
            let turns = its_lanes().filter(|(list, _)| !is_paused(list)).filter_map(|(_, lanes)| lanes.waiting_since());
            let since = turns.chain(since).min();
            queues.push(QueueState {
                size,
                latency: since.map(|since| Timestamp::now().since(since)).unwrap_or_default(),
                listeners: listeners.get(&name).copied().unwrap_or_default(),
                waiting: its_lanes().map(|(_, lanes)| lanes.size).sum(),
                is_paused: controls.paused(Timestamp::now()).any(|pause| pause.target.covers_queue(&name)),
                name,
            });
        }
        let mut sets = [0; 3];
        for set in Set::ALL {
            sets[set as usize] = or_empty(self.size_of(set).await, set.key(), &mut mistyped)?;
        }
        Ok(Overview { queues, processes, controls, waitlists, mistyped, sets })
    }

    pub(crate) async fn size_of(&mut self, set: Set) -> Result<usize, Error> {
        Ok(self.command("ZCARD", words![set.key()]).await?.count())
    }

    pub(crate) async fn survey(&mut self, lists: &[Source]) -> Result<Vec<ListState>, Error> {
        let mut found = Vec::new();
        for lists in lists.chunks(100) {
            let call = SURVEY.call().with("lists", Vec::from_iter(lists.iter().map(keys::List::of)));
            for mut list in self.eval(call.with("budget", READ_BYTES)).await?.items() {
                let first = list.field("first").bytes().and_then(|payload| Job::parse(&payload).ok());
                found.push(ListState {
                    size: list.field("size").count(),
                    since: first.and_then(|job| job.waiting_since()),
                    is_mistyped: list.field("is_mistyped").flag(),
                });
            }
        }
        found.resize(lists.len(), ListState::default());
        Ok(found)
    }

    /// About how many of a queue's jobs each class has, from one job in each of [`SAMPLE_SIZE`] equal stretches.
    pub async fn classes_in(&mut self, queue: &QueueState) -> Result<HashMap<String, f64>, Error> {
        let stretches = queue.size.min(SAMPLE_SIZE);
        let bound = |index: usize| index * queue.size / stretches;
        let mut positions: Vec<_> = (0..stretches).map(|n| fastrand::usize(bound(n)..bound(n + 1))).collect();
        // Huge jobs cut the sample short.
        fastrand::shuffle(&mut positions);

        let call = SAMPLE.call().with("key", keys::queue(&queue.name)).with("positions", positions);
        let sample: Vec<_> =
            self.eval(call.with("budget", READ_BYTES)).await?.items().filter_map(Reply::bytes).collect();
        let mut classes = HashMap::new();
        for job in sample.iter().filter_map(|payload| Job::parse(payload).ok()) {
            *classes.entry(format!("{:.200}", job.class())).or_default() += queue.size as f64 / sample.len() as f64;
        }
        Ok(classes)
    }
}

/// One key of the wrong type must not hide the rest from someone who is looking for the fault.
fn or_empty<T: Default>(read: Result<T, Error>, key: &str, mistyped: &mut Vec<String>) -> Result<T, Error> {
    match read {
        Err(error) if is_mistyped(&error, key) => {
            mistyped.push(key.into());
            Ok(T::default())
        }
        read => read,
    }
}
