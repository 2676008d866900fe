//! A whole engine for tests, with a Redis that does as it is asked and a runner that says only what the test says.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use posse_job::{Job, Timestamp};
use posse_protocol::beat::{Beat, Pulse};
use posse_protocol::exchange::{Exchange, Exchanged, Fetched, Hold, Left, News, Request, Response, Resumed, Taken};
use posse_protocol::runner::{Ended, Ending, Event, Order};
use posse_protocol::{Controls, JobId, Moment, Moved, Now, RunnerId, Source, StoreError};

use super::Working;
use crate::config::Config;
use crate::effect::Effect;
use crate::input::Input;
use crate::testing::{Bench, names};

pub(super) struct Rig {
    pub engine: Working,
    pub now: Moment,
    /// All but the requests, the beats and the pings.
    pub effects: Vec<Effect>,
    pub exchanges: Vec<Exchange>,
    pub beats: Vec<Beat>,
    /// The queues of each look.
    pub looks: Vec<Vec<String>>,

    pub controls: Controls,
    /// The payloads in `default`.
    pub queue: VecDeque<String>,
    /// What the next exchange and the next beat bring besides.
    pub exchanged: Exchanged,
    pub pulse: Pulse,
    /// What Redis says to every request, and to every beat.
    pub request_error: Option<StoreError>,
    pub beat_error: Option<StoreError>,
    pub answers_pings: bool,
}

impl Rig {
    /// Its runner is yet to be ready.
    pub fn starting(config: Config) -> Self {
        let now = Bench::new().now;
        Self {
            engine: Working::new(config, clocks(now), Rng::with_seed(1)),
            now,
            effects: Vec::new(),
            exchanges: Vec::new(),
            beats: Vec::new(),
            looks: Vec::new(),
            controls: Controls::default(),
            queue: VecDeque::new(),
            exchanged: Exchanged::default(),
            pulse: Pulse::default(),
            request_error: None,
            beat_error: None,
            answers_pings: true,
        }
    }

    pub fn with(config: Config) -> Self {
        let mut rig = Self::starting(config);
        assert_eq!(rig.hear(Event::Ready(Box::default())), "RunnerReady Ready");
        rig
    }

    pub fn new() -> Self {
        Self::with(Bench::new().config)
    }

    /// Each of these gives the names of the effects that follow, and leaves the effects in `effects`.
    pub fn tell(&mut self, input: Input) -> String {
        self.effects.clear();
        self.step(input);
        names(&self.effects)
    }

    pub fn hear(&mut self, event: Event) -> String {
        self.tell(Input::Events(RunnerId::FIRST, vec![event]))
    }

    pub fn wait(&mut self, seconds: f64) -> String {
        let end = self.now + Duration::from_secs_f64(seconds);
        self.effects.clear();
        while self.engine.wake_at() <= end && !matches!(self.effects.last(), Some(Effect::Exit(_))) {
            assert!(self.engine.wake_at() > self.now, "the engine is spinning");
            self.now = self.engine.wake_at();
            self.step(Input::Tick);
        }
        self.now = end;
        names(&self.effects)
    }

    /// Pushes a job with these members.
    pub fn push(&mut self, members: &str) -> String {
        self.queue.push_back(format!("{{{members}}}"));
        self.tell(Input::News(News::Changed(vec![Source::Queue("default".into())])))
    }

    /// The same, and the runner starts it.
    pub fn run(&mut self, members: &str) -> JobId {
        self.push(members);
        let [Effect::Task(_, task)] = &self.effects[..] else { panic!("no task is among {:?}", self.effects) };
        let id = task.id;
        self.hear(Event::Started(id, 7));
        id
    }

    pub fn end(&mut self, id: JobId, ending: Ending) -> String {
        self.hear(Event::Ended(Ended { id, ending, micros: 3_000_000, cpu_micros: Some(2000), fields: None }))
    }

    /// The places of the jobs that were put since the last call.
    pub fn places(&mut self) -> String {
        let puts = Vec::from_iter(self.exchanges.drain(..).flat_map(|exchange| exchange.puts));
        names(puts.iter().map(|(_, put)| &put.place))
    }

    fn step(&mut self, input: Input) {
        let (mut inputs, mut effects) = (VecDeque::from([input]), Vec::new());
        for _ in 0..1000 {
            let Some(input) = inputs.pop_front() else { return };
            self.engine.step(clocks(self.now), input, &mut effects);
            inputs.extend(effects.drain(..).filter_map(|effect| self.carry_out(effect)));
        }
        panic!("the engine is spinning");
    }

    fn carry_out(&mut self, effect: Effect) -> Option<Input> {
        match effect {
            Effect::Request(request) => Some(Input::Response(match self.request_error.clone() {
                Some(error) => Err(error),
                None => Ok(self.answer(request)),
            })),
            Effect::Beat(beat) => {
                self.beats.push(*beat);
                Some(Input::Pulse(self.beat_error.clone().map_or_else(|| Ok(std::mem::take(&mut self.pulse)), Err)))
            }
            Effect::Order(runner, Order::Ping) => self.answers_pings.then(|| Input::Events(runner, vec![Event::Pong])),
            other => {
                self.effects.push(other);
                None
            }
        }
    }

    fn answer(&mut self, request: Request) -> Response {
        match request {
            Request::Resume(resume) => Response::Resumed(Resumed {
                exchange: 0,
                present: resume.known,
                unknown: Vec::new(),
                is_tracking: true,
            }),
            Request::Look(look) => {
                self.looks.push(look.queues.iter().map(ToString::to_string).collect());
                let found = (!self.queue.is_empty()).then(|| Source::Queue("default".into()));
                Response::Looked(self.controls.clone().into(), Vec::from_iter(found))
            }
            Request::Exchange(exchange) => {
                let mut exchanged = std::mem::take(&mut self.exchanged);
                exchanged.moved = vec![Moved::Done; exchange.puts.len()];
                exchanged.fetched.extend(self.fetch(&exchange));
                self.exchanges.push(*exchange);
                Response::Exchanged(exchanged.into())
            }
        }
    }

    fn fetch(&mut self, exchange: &Exchange) -> Option<Fetched> {
        let (source, takes) = (Source::Queue("default".into()), exchange.fetches.first()?);
        takes.iter().find(|take| take.source == source)?;
        let count = takes.iter().map(|take| take.share).sum::<usize>().min(self.queue.len());
        let take = |(id, text): (u64, String)| Taken {
            hold: Hold { id: JobId(id), source: source.clone(), is_large: false },
            payload: Job::parse(text.as_bytes()).map_err(|cause| (cause, text.into())),
        };
        let taken = (exchange.first_id..).zip(self.queue.drain(..count)).map(take).collect();
        let left = if self.queue.is_empty() { Left::Nothing } else { Left::More };
        Some(Fetched { capsule: 0, source, taken, due_at: Vec::new(), left, is_for_sorting: false, is_reserved: false })
    }
}

fn clocks(moment: Moment) -> Now {
    Now { moment, time: Timestamp::default() + (moment - Moment(0)) }
}
