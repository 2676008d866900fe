//! What a pool tells its operator and its runners. The simulator checks what becomes of the jobs.

mod cancelling;
mod pace;
mod runs;
mod stopping;
mod trouble;

use std::time::Duration;

use posse_config::{Concurrency, Level, MemoryLimit};
use posse_job::Job;
use posse_job::retry::Failure;
use posse_job::unique::{Deduplication, Until};
use posse_protocol::exchange::{Cancellation, News};
use posse_protocol::hosted::Interests;
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::{Admission, Ended, Ending, Event, Kind, Order};
use posse_protocol::{JobId, Pause, RunnerId, StoreError, Target};

use super::rig::Rig;
use crate::Config;
use crate::effect::{Dropping, Effect, Exit, Note, Run};
use crate::input::{Input, Sample};
use crate::testing::Bench;

const COMPRESSED: &str = r#""compressed":true,"args":["x"]"#;

fn failed(class: &str, has_hooks: bool) -> Ending {
    Ending::Failed { failure: Failure::new(class, "boom").into(), has_hooks, changes: None }
}

fn exit_of(rig: &Rig) -> &Exit {
    let Some(Effect::Exit(exit)) = rig.effects.last() else { panic!("no exit is among {:?}", rig.effects) };
    exit
}

fn gone() -> Event {
    Event::Exited("SIGKILL".into())
}

fn native() -> Rig {
    let mut bench = Bench::new();
    bench.config.kinds = vec![Kind::Native];
    bench.settings().job_timeout = Some(Duration::from_secs(10));
    Rig::with(bench.config)
}

fn unique(until: Until, members: &str) -> String {
    let rules = Deduplication { until, ttl: 60.0, including_scheduled: false, reschedule_once: true };
    let job = rules.mark(&Job::parse(format!(r#"{{"jid":"a","args":[]{members}}}"#).as_bytes()).unwrap());
    job.as_str()[1..job.as_str().len() - 1].into()
}

impl Rig {
    fn look_again(&mut self) -> String {
        self.tell(Input::News(News::Unknown))
    }

    fn cancel(&mut self, jid: &str) -> String {
        self.controls.is_cancelling = true;
        self.exchanged.cancelled = vec![jid.into()];
        self.look_again()
    }

    fn pause(&mut self, class: &str) -> String {
        self.controls.pauses = vec![Pause { target: Target::Class(class.into()), until: None }];
        self.look_again()
    }

    fn answers(&self) -> Vec<Cancellation> {
        self.exchanges.iter().flat_map(|exchange| exchange.answers.values().copied()).collect()
    }
}
