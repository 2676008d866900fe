//! The supervisor under test, and short words for its effects.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use posse_config::{App, Redis, Settings};
use posse_job::Timestamp;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::{Instruction, Notice, Registration, Report};
use posse_protocol::{Moment, Now};

use crate::effect::{Effect, Note, Systemd};
use crate::ids::{CallerId, ChildId, Generation};
use crate::input::{Ending, Input, Request};
use crate::supervisor::Supervisor;

pub struct Rig {
    pub supervisor: Supervisor,
    pub now: Moment,
    /// What the next reload will read. The boot timeout is 100 seconds, and the shutdown timeout 10.
    pub settings: Settings,
    /// Those since the last call. The words for them leave the notes out.
    pub effects: Vec<Effect>,
    generation: Generation,
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub fn failure() -> Ending {
    Ending::Failure("exit status 1".into())
}

pub fn killed() -> Ending {
    Ending::Killed("SIGKILL".into())
}

pub fn loaded(claims: &[&str]) -> Notice {
    Notice::Loaded { claims: claims.iter().map(ToString::to_string).collect(), busy_ports: Vec::new() }
}

pub fn ready() -> Notice {
    Notice::Ready { shutdown_timeout: seconds(10) }
}

pub fn quiet() -> Notice {
    Notice::Quiet { is_leaving: false }
}

pub fn away() -> Notice {
    Notice::Outage(Some("refused".into()))
}

pub fn redis(url: &str) -> Redis {
    Redis::from_url(url).unwrap()
}

fn plans(settings: &Settings) -> Vec<Plan> {
    Plan::all(&Arc::new(settings.clone()), Path::new(""), "mold")
}

impl Rig {
    /// Its first children have been spawned, with the numbers from 1.
    pub fn starting(change: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = posse_config::resolve(Default::default(), &Default::default()).unwrap().settings;
        settings.app = Some(App { require: "app.rb".into(), is_implied: false, ruby: "ruby".into(), gemfile: None });
        settings.boot_timeout = seconds(100);
        settings.shutdown_timeout = Some(seconds(10));
        change(&mut settings);
        let (now, mut effects) = (Moment(1_000_000_000), Vec::new());
        let supervisor = Supervisor::start(clocks(now), Arc::new(settings.clone()), plans(&settings), &mut effects);
        Self { supervisor, now, settings, effects, generation: Generation(0) }
    }

    /// Every child is ready.
    pub fn running(change: impl FnOnce(&mut Settings)) -> Self {
        let mut rig = Self::starting(change);
        let molds = u64::from(rig.settings.preload);
        if rig.settings.preload {
            rig.hear(1, ready());
        }
        for child in (molds + 1..).take(rig.settings.processes) {
            rig.load(child, &[]);
            rig.hear(child, ready());
        }
        assert_eq!(rig.trouble(), None);
        rig
    }

    /// Each of these gives the words for the effects that follow.
    pub fn tell(&mut self, input: Input) -> String {
        self.effects.clear();
        self.supervisor.step(clocks(self.now), input, &mut self.effects);
        self.words()
    }

    pub fn hear(&mut self, child: u64, notice: Notice) -> String {
        self.tell(Input::Notice(ChildId(child), notice))
    }

    pub fn report(&mut self, child: u64, report: Report) -> String {
        self.tell(Input::Report(ChildId(child), report))
    }

    pub fn ask(&mut self, request: Request) -> String {
        self.tell(Input::Request(request, Some(CallerId(1))))
    }

    pub fn register(&mut self, child: u64, redis: Redis) {
        let registration = Registration { identity: "host:1:a".into(), redis, dead_limits: Default::default() };
        self.hear(child, Notice::Registered(Box::new(registration)));
    }

    pub fn load(&mut self, child: u64, claims: &[&str]) -> String {
        self.register(child, self.settings.redis.clone());
        self.hear(child, loaded(claims))
    }

    pub fn exit(&mut self, child: u64, ending: Ending) -> String {
        self.tell(Input::Exited(ChildId(child), ending))
    }

    /// It exits, and is cleaned up. The words are for what follows the clean-up.
    pub fn end(&mut self, child: u64, ending: Ending) -> String {
        self.exit(child, ending);
        self.tell(Input::CleanedUp(ChildId(child)))
    }

    /// Asks for a reload, which reads the settings as they now are.
    pub fn reload(&mut self) -> String {
        self.ask(Request::Reload);
        self.read()
    }

    pub fn read(&mut self) -> String {
        let asked = self.effects.iter().find_map(|effect| match effect {
            Effect::ReadSettings(generation) => Some(*generation),
            _ => None,
        });
        self.generation = asked.expect("the settings are not being read");
        self.tell(Input::Read(self.generation, Ok(plans(&self.settings))))
    }

    pub fn tried(&mut self, answer: Result<(), posse_protocol::StoreError>) -> String {
        self.tell(Input::Tried(self.generation, answer))
    }

    pub fn wait(&mut self, seconds: f64) -> String {
        let end = self.now + Duration::from_secs_f64(seconds);
        self.effects.clear();
        while self.supervisor.wake_at() <= end && !matches!(self.effects.last(), Some(Effect::Exit { .. })) {
            assert!(self.supervisor.wake_at() > self.now, "the supervisor is spinning");
            self.now = self.supervisor.wake_at();
            self.supervisor.step(clocks(self.now), Input::Tick, &mut self.effects);
        }
        self.now = end;
        self.words()
    }

    /// The words for what happens after exactly this many seconds, before which nothing may.
    #[track_caller]
    pub fn after(&mut self, seconds: f64) -> String {
        assert_eq!(self.wait(seconds - 0.001), "");
        self.wait(0.001)
    }

    pub fn trouble(&self) -> Option<String> {
        self.supervisor.trouble(self.now)
    }

    pub fn notes(&self) -> Vec<&Note> {
        Vec::from_iter(
            self.effects.iter().filter_map(|effect| if let Effect::Note(note) = effect { Some(note) } else { None }),
        )
    }

    /// Why the request that was answered last has failed.
    pub fn refusal(&self) -> &str {
        let refusal = self.effects.iter().rev().find_map(|effect| match effect {
            Effect::Answer(_, Err(refusal)) => Some(refusal),
            _ => None,
        });
        refusal.expect("no request has failed")
    }

    pub fn words(&self) -> String {
        Vec::from_iter(self.effects.iter().filter_map(word)).join(", ")
    }
}

fn word(effect: &Effect) -> Option<String> {
    Some(match effect {
        Effect::Spawn(id, plan) if plan.role == Role::KeepMold => format!("spawn {} as mold", id.0),
        Effect::Spawn(id, plan) if plan.has_predecessor => format!("spawn {} beside pool {}", id.0, plan.number),
        Effect::Spawn(id, plan) => format!("spawn {} as pool {}", id.0, plan.number),
        Effect::Tell(id, Instruction::Start) => format!("Start {}", id.0),
        Effect::Tell(id, Instruction::Command(command)) => format!("{command:?} {}", id.0),
        Effect::Kill(id) => format!("kill {}", id.0),
        Effect::CleanUp(id, Some(_), _) => format!("recover {}", id.0),
        Effect::CleanUp(id, None, _) => format!("clean up {}", id.0),
        Effect::ReadSettings(_) => "read".into(),
        Effect::TryRedis(..) => "try Redis".into(),
        Effect::Keep(_) => "keep".into(),
        Effect::GoBack(_) => "go back".into(),
        Effect::Systemd(Systemd::Ready) => "READY".into(),
        Effect::Systemd(Systemd::Reloading) => "RELOADING".into(),
        Effect::Systemd(Systemd::Stopping(time)) => format!("STOPPING {}", time.as_secs()),
        Effect::Answer(_, Ok(())) => "done".into(),
        Effect::Answer(_, Err(_)) => "failed".into(),
        Effect::GiveBack(time) => format!("give back {}", time.as_secs()),
        Effect::Exit { has_failed } => format!("exit {}", u8::from(*has_failed)),
        Effect::UseRedis(_) | Effect::Note(_) => return None,
    })
}

fn clocks(moment: Moment) -> Now {
    Now { moment, time: Timestamp::default() + (moment - Moment(0)) }
}
