//! A whole engine from its plan, with a first runner that says only what the test says.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use posse_config::{App, Replace, Settings};
use posse_job::retry::Failure;
use posse_job::{TimeUnit, Timestamp};
use posse_protocol::hosted::Hosted;
use posse_protocol::plan::{Plan, Role};
use posse_protocol::pool::{Command, Notice};
use posse_protocol::runner::{Event, Order};
use posse_protocol::{Moment, Now, RunnerId, StoreError};

use super::TOO_SLOW;
use crate::effect::Effect;
use crate::engine::Engine;
use crate::input::Input;
use crate::testing::{Bench, names};

struct Rig {
    engine: Engine,
    now: Moment,
    effects: Vec<Effect>,
}

impl Rig {
    /// The boot timeout is 100 seconds.
    fn new(role: Role, change: impl FnOnce(&mut Plan, &mut Settings)) -> Self {
        let mut settings = Settings::clone(&Bench::new().config.settings);
        settings.app = Some(App { require: "app.rb".into(), is_implied: false, ruby: "ruby".into(), gemfile: None });
        settings.boot_timeout = Duration::from_secs(100);
        let mut plan = Plan { role, ..Plan::all(&Arc::new(settings.clone()), Path::new(""), "").remove(0) };
        change(&mut plan, &mut settings);
        plan.settings = Arc::new(settings);
        let (now, mut effects) = (Moment(1_000_000_000), Vec::new());
        let engine = Engine::start(Arc::new(plan), "host:1:a".into(), now, Rng::with_seed(1), &mut effects);
        assert_eq!(names(&effects), "Launch");
        Self { engine, now, effects }
    }

    fn loading() -> Self {
        Self::new(Role::Work, |_, _| {})
    }

    fn loaded() -> Self {
        let mut rig = Self::loading();
        assert_eq!(
            [rig.hear(Event::Booted(app())), rig.tell(Input::Tried(Ok(TimeUnit::Seconds)))],
            ["Registered TryRedis", "Loaded"]
        );
        rig
    }

    fn starting() -> Self {
        let mut rig = Self::loaded();
        assert_eq!(rig.tell(Input::Start), "Start");
        rig
    }

    /// Each of these gives the names of the effects that follow.
    fn tell(&mut self, input: Input) -> String {
        self.effects.clear();
        self.engine.step(Now { moment: self.now, time: Timestamp::default() }, input, &mut self.effects);
        names(&self.effects)
    }

    fn hear(&mut self, event: Event) -> String {
        self.tell(Input::Events(RunnerId::FIRST, vec![event]))
    }

    /// The seconds until the engine wants a tick, and what follows from that tick.
    fn next_tick(&mut self) -> (f64, String) {
        assert_eq!(self.tell(Input::Tick), "");
        let wait = self.engine.wake_at() - self.now;
        self.now = self.engine.wake_at();
        (wait.as_secs_f64(), self.tell(Input::Tick))
    }

    fn notice(&self) -> &Notice {
        let notices = self
            .effects
            .iter()
            .filter_map(|effect| if let Effect::Notify(notice) = effect { Some(notice) } else { None });
        notices.into_iter().next_back().expect("there is no notice")
    }

    fn failure(&self) -> Option<&str> {
        let Some(Effect::Exit(exit)) = self.effects.last() else { panic!("no exit is among {:?}", self.effects) };
        exit.failure.as_ref().map(|failure| failure.message.as_str())
    }
}

fn app() -> Box<Hosted> {
    Box::new(Hosted { capsules: Bench::new().config.capsules, timeout: Some(7.0), ..Hosted::default() })
}

fn gone() -> Event {
    Event::Exited("SIGKILL".into())
}

fn line(message: &str) -> Event {
    Event::Logged {
        id: None,
        level: posse_config::Level::Info,
        message: message.into(),
        fields: Default::default(),
        stream: None,
    }
}

// ---- A pool's boot

#[test]
fn a_boot_ends_with_the_apps_settings_and_what_it_said_meanwhile() {
    let mut rig = Rig::loading();
    assert_eq!([rig.hear(line("hello")), rig.hear(line("")), rig.tell(Input::Start)], ["Relay", "", ""]);
    rig.hear(Event::Claims(vec!["port 1".into()]));
    rig.hear(Event::Booted(Box::new(Hosted { busy_ports: vec!["port 9".into()], ..*app() })));
    rig.tell(Input::Tried(Ok(TimeUnit::Seconds)));
    assert_eq!(rig.notice(), &Notice::Loaded { claims: vec!["port 1".into()], busy_ports: vec!["port 9".into()] });
    assert_eq!((rig.engine.wake_at(), rig.engine.threads()), (Moment::NEVER, 0));

    rig.tell(Input::Start);
    let words = rig.tell(Input::Events(RunnerId::FIRST, vec![Event::Ready(app()), Event::Inspected]));
    assert_eq!(words, "Begin InSequence RunnerReady Relay RunningJobs Backtraces Beat Request");
    let Effect::Begin(setup) = &rig.effects[0] else { unreachable!() };
    assert_eq!((setup.shutdown_timeout, setup.time_unit), (Duration::from_secs(7), TimeUnit::Milliseconds));
    assert_eq!(rig.engine.threads(), 4);
}

#[test]
fn a_pool_without_an_app_has_no_claims_and_keeps_the_time_unit_on_record() {
    let mut rig = Rig::new(Role::Work, |_, settings| settings.app = None);
    rig.tell(Input::Events(RunnerId::FIRST, vec![Event::Claims(vec!["port 1".into()]), Event::Booted(Box::default())]));
    rig.tell(Input::Tried(Ok(TimeUnit::Seconds)));
    assert_eq!(rig.notice(), &Notice::Loaded { claims: Vec::new(), busy_ports: Vec::new() });
    rig.tell(Input::Start);
    assert!(matches!(rig.effects[..], [Effect::Order(_, Order::Start { threads: 20, .. })]));
    rig.hear(Event::Ready(Box::default()));
    assert!(matches!(&rig.effects[0], Effect::Begin(setup) if setup.time_unit == TimeUnit::Seconds));
}

#[test]
fn loading_and_starting_each_have_the_boot_timeout() {
    for mut rig in
        [Rig::loading(), Rig::starting(), Rig::new(Role::KeepMold, |_, _| {}), Rig::new(Role::KeepStock, |_, _| {})]
    {
        assert_eq!((rig.next_tick(), rig.failure()), ((100.0, "Failed Exit".into()), Some(TOO_SLOW)));
        assert_eq!((rig.tell(Input::Orphaned).as_str(), rig.engine.wake_at()), ("", Moment::NEVER));
    }
}

#[test]
fn the_end_of_the_runner_is_noticed_at_every_stage() {
    for mut rig in [Rig::loading(), Rig::loaded(), Rig::starting()] {
        rig.hear(gone());
        assert_eq!(rig.failure(), Some("the app's process ended with SIGKILL"));
    }
}

#[test]
fn a_refusal_is_a_clash_only_beside_a_predecessor_that_may_be_made_to_go() {
    for (class, has_predecessor, replace, is_clash) in [
        ("Errno::EADDRINUSE", true, Replace::Auto, true),
        ("Errno::EADDRINUSE", false, Replace::Auto, false),
        ("Errno::EADDRINUSE", true, Replace::Overlap, false),
        ("SyntaxError", true, Replace::Auto, false),
    ] {
        let mut rig = Rig::new(Role::Work, |plan, settings| {
            (plan.has_predecessor, settings.replace) = (has_predecessor, replace)
        });
        rig.hear(Event::Refused(Failure::new(class, "first\nsecond").into()));
        rig.hear(gone());
        let notice =
            if is_clash { Notice::Clash("first\nsecond".into()) } else { Notice::Failed(format!("first ({class})")) };
        assert_eq!((rig.notice(), rig.failure().is_none()), (&notice, is_clash));
    }
}

#[test]
fn a_boot_waits_for_a_redis_that_is_away_and_not_for_one_that_refuses() {
    let away = || Input::Tried(Err(StoreError::Unavailable("no reply".into())));
    let mut rig = Rig::loading();
    rig.hear(Event::Booted(app()));
    assert_eq!((rig.tell(away()).as_str(), rig.next_tick()), ("Outage", (0.01, "TryRedis".into())));
    assert_eq!((rig.tell(away()).as_str(), rig.next_tick()), ("", (0.02, "TryRedis".into())));
    assert_eq!(rig.tell(Input::Tried(Err(StoreError::Refused("NOPERM".into())))), "Outage Failed Exit");
    assert!(rig.failure().unwrap().ends_with(": NOPERM"));
}

#[test]
fn a_quiet_is_answered_at_once_and_lets_only_hooks_that_have_begun_finish() {
    for mut rig in [Rig::loading(), Rig::loaded()] {
        assert_eq!(rig.tell(Input::Command(Command::Quiet)), "Kill QuietBeforeStart Quiet");
        assert_eq!((rig.hear(gone()) + &rig.tell(Input::Start), rig.engine.wake_at()), (String::new(), Moment::NEVER));
        assert_eq!((rig.tell(Input::Command(Command::Stop)).as_str(), rig.failure()), ("Exit", None));
    }
    let mut rig = Rig::starting();
    assert_eq!(rig.tell(Input::Command(Command::Quiet)), "Quiet");
    assert_eq!(rig.hear(Event::Ready(app())), "Begin RunnerReady Quiet Quiet Beat Request");
}

#[test]
fn a_pool_that_is_quieted_during_its_hooks_launches_no_native_runner() {
    for (input, launches) in [(Input::Tick, true), (Input::Command(Command::Quiet), false)] {
        let mut rig = Rig::new(Role::Work, |_, settings| {
            settings.workers.entry("Script".into()).or_default().command = Some(vec!["true".into()]);
        });
        rig.hear(Event::Booted(app()));
        for input in [Input::Tried(Ok(TimeUnit::Seconds)), Input::Start, input] {
            rig.tell(input);
        }
        rig.hear(Event::Ready(app()));
        assert_eq!(rig.effects.iter().any(|effect| matches!(effect, Effect::Launch(..))), launches);
    }
}

#[test]
fn a_runner_that_comes_with_other_threads_makes_its_pool_outdated() {
    for (concurrency, is_outdated) in [(4, false), (5, true)] {
        let mut rig = Rig::starting();
        rig.hear(Event::Ready(app()));
        let mut changed = app();
        changed.capsules[0].concurrency = concurrency;
        assert_eq!(rig.hear(Event::Ready(changed)).starts_with("Outdated Outdated"), is_outdated);
    }
}

// ---- The keepers

#[test]
fn a_mold_is_pinged_and_given_up_when_it_ends_or_is_silent_for_ten_seconds() {
    let serving = || {
        let mut rig = Rig::new(Role::KeepMold, |_, _| {});
        assert_eq!([rig.hear(line("hello")), rig.hear(Event::Ready(Box::default()))], ["Relay", "Ready"]);
        assert_eq!((rig.tell(Input::Command(Command::Quiet)).as_str(), rig.next_tick()), ("", (2.0, "Ping".into())));
        rig
    };
    let mut rig = serving();
    rig.hear(Event::Pong);
    assert_eq!([rig.next_tick(), rig.next_tick()], [(2.0, "Ping".into()), (10.0, "MoldLost Exit".into())]);
    let mut rig = serving();
    assert_eq!((rig.hear(gone()).as_str(), rig.failure()), ("MoldLost Exit", None));
    assert_eq!(serving().tell(Input::Command(Command::Stop)), "Exit");
}

#[test]
fn stock_sidekiq_is_killed_only_before_it_is_told_to_start() {
    let command = |command| move || Input::Command(command);
    let inputs: [(&dyn Fn() -> Input, _, _); 6] = [
        (&command(Command::Quiet), "Kill QuietBeforeStart Quiet", "Quiet Quiet"),
        (&command(Command::Backtraces), "", "Backtraces"),
        (&command(Command::Retire), "Exit", "Quiet Exit"),
        (&command(Command::Stop), "Exit", "Shutdown"),
        (&|| Input::Orphaned, "Exit", "Shutdown"),
        (&|| Input::Events(RunnerId::FIRST, vec![gone()]), "Failed Exit", "StockEnded Exit"),
    ];
    for (input, while_loading, once_started) in inputs {
        let [mut loading, mut started] = [(); 2].map(|()| Rig::new(Role::KeepStock, |_, _| {}));
        assert_eq!(started.hear(Event::Booted(app())), "Start RunnerReady Ready");
        assert_eq!(started.notice(), &Notice::Ready { shutdown_timeout: Duration::from_secs(7) });
        assert_eq!([loading.tell(input()), started.tell(input())], [while_loading, once_started]);
    }
    let mut rig = Rig::new(Role::KeepStock, |_, _| {});
    rig.tell(Input::Command(Command::Quiet));
    assert_eq!(
        (rig.hear(Event::Booted(app())) + &rig.hear(gone()), rig.engine.wake_at()),
        (String::new(), Moment::NEVER)
    );
    assert_eq!(rig.tell(Input::Command(Command::Stop)), "Exit");
}
