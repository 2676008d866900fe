//! The way to Redis. The store's futures run here unchanged: each is polled until it sends, and again at the reply.

use std::cell::RefCell;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use posse_engine::Input;
use posse_protocol::exchange::News;
use posse_protocol::{DeadLimits, StoreError};
use posse_store::{Reply, Store};

use super::{Event, Finish, Packet, Task, World};
use crate::ledger::PoolId;
use crate::state::{Answer, Caller, SimulatedLink, Wire};
use crate::time::{between, both_clocks};

const TIMEOUT: Duration = Duration::from_secs(5);

impl World<'_> {
    pub fn connect(&self, host: Option<usize>, pool: Option<PoolId>) -> (Caller, Store<SimulatedLink>) {
        let wire = Rc::<RefCell<Wire>>::default();
        let skew = host.map_or(0.0, |host| self.fleet[host].skew);
        let link = SimulatedLink { wire: wire.clone(), clock: self.clock.clone(), skew };
        (Caller { host, pool, wire }, Store::over(link, DeadLimits::default()))
    }

    pub fn spawn<F: FnOnce(&mut World<'_>) + 'static>(
        &mut self,
        caller: Caller,
        work: impl Future<Output = F> + 'static,
    ) {
        let future = Box::pin(async { Box::new(work.await) as Finish });
        self.poll(Box::new(Task { caller, future }));
    }

    /// Asks whether a pool could work on Redis, which it could not on a full one.
    pub fn try_redis(
        &mut self,
        host: usize,
        pool: Option<PoolId>,
        answer: impl FnOnce(Result<(), StoreError>) -> Event + 'static,
    ) {
        let (caller, mut store) = self.connect(Some(host), pool);
        self.spawn(caller, async move {
            let result = store.has_due_jobs().await;
            move |world: &mut World<'_>| {
                let room =
                    if world.server.data().is_full { Err(StoreError::Unavailable("OOM".into())) } else { Ok(()) };
                world.agenda.add(world.now(), answer(result.and(room)));
            }
        });
    }

    /// A reply has come, or the wait for one is over.
    pub fn answer(&mut self, task: Box<Task>, mut answer: Answer, restarts: u64) {
        if task.caller.pool.is_some_and(|pool| !self.pools.contains_key(&pool)) {
            return;
        }
        if restarts != self.network.restarts {
            answer = Err(StoreError::Unavailable("the connection was closed".into()));
        }
        // Redis may be reachable for only a moment, between two of the checks that come each second.
        let (now, daemon) = (self.now(), task.caller.pool.map(|pool| self.pools[&pool].daemon));
        if let Some(daemon) = daemon.filter(|_| answer.is_ok()).and_then(|daemon| self.daemon(daemon)) {
            daemon.promises.reached_redis_at = now;
        }
        let mut wire = task.caller.wire.borrow_mut();
        wire.connection.take_if(|_| answer.is_err());
        wire.answer = Some(answer);
        drop(wire);
        self.poll(task);
    }

    fn poll(&mut self, mut task: Box<Task>) {
        match task.future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(finish) => finish(self),
            Poll::Pending => self.send(task),
        }
    }

    fn send(&mut self, task: Box<Task>) {
        let (now, caller, restarts) = (self.now(), task.caller.clone(), self.network.restarts);
        let mut wire = caller.wire.borrow_mut();
        let (command, words) = wire.request.take().expect("a task waits only for Redis");
        wire.connection.take_if(|(_, made_after)| *made_after != restarts);
        if wire.connection.is_none() && wire.has_sessions && command != "CLIENT" {
            return self.reply(Duration::ZERO, task, Err(StoreError::Forgotten));
        }
        if now < self.network.down_until {
            return self.reply(self.scenario.latency, task, Err(StoreError::Unavailable("refused".into())));
        }
        self.network.connections += 1;
        let connection = *wire.connection.get_or_insert((self.network.connections, restarts));
        let tracker = (wire.has_sessions && self.scenario.is_tracking).then_some(connection.0);
        if command == "CLIENT" {
            self.network.sessions.retain(|_, other| other.pool != caller.pool);
            self.network.sessions.insert(connection.0, caller.clone());
        }
        let mut packet = Packet { task: None, connection, tracker, command, words };

        let cut_until = caller.host.map_or(now, |host| self.fleet[host].cut_until);
        let mut delay = (cut_until - now) + self.scenario.latency / 2;
        if self.is_unlucky(&caller) {
            delay += between(&mut self.random, 0.01..60.0);
        }
        if delay < TIMEOUT {
            packet.task = Some(task);
        } else {
            self.reply(TIMEOUT, task, Err(StoreError::Unavailable("no reply".into())));
            if self.random.bool() {
                return;
            }
        }
        self.agenda.add(now + delay, Event::Packet(packet));
    }

    pub fn receive(&mut self, Packet { task, connection, tracker, command, words }: Packet) {
        let (now, (number, restarts)) = (self.now(), connection);
        let reply = match command {
            _ if restarts != self.network.restarts => Err(StoreError::Unavailable("reset".into())),
            "CLIENT" => Ok(tracker.map(|_| Reply::Nil).ok_or_else(|| "NOPERM".to_owned())),
            _ => Ok(self.server.run(both_clocks(now).time.as_micros(), command, &words, tracker)),
        };
        if let Ok(Err(refusal)) = &reply {
            let is_expected = ["NOSCRIPT", "NOPERM", "OOM"].iter().any(|code| refusal.starts_with(code));
            assert!(is_expected, "Redis refuses a script: {refusal}");
        }
        self.announce_changes(number);
        let Some(task) = task else { return };
        let delay = match self.is_unlucky(&task.caller) {
            true => between(&mut self.random, 0.01..60.0),
            false => self.scenario.latency / 2,
        };
        match delay < TIMEOUT {
            true => self.reply(delay, task, reply),
            false => self.reply(TIMEOUT, task, Err(StoreError::Unavailable("no reply".into()))),
        }
    }

    /// Tells the ledger of every change, and each client of those that it asked about.
    pub fn announce_changes(&mut self, author: u64) {
        let changes = self.server.take_changes(author);
        self.ledger.follow(self.now(), &self.server.keyspace(), changes.iter().map(|(key, _)| key));
        for (key, trackers) in changes {
            for tracker in trackers {
                let Some(Caller { host: Some(host), pool: Some(pool), wire }) = self.network.sessions.get(&tracker)
                else {
                    continue;
                };
                if wire.borrow().connection.is_some_and(|(number, _)| number == tracker) {
                    let source = posse_store::source_of(&String::from_utf8_lossy(&key));
                    let news = match source {
                        Some(source) => News::Changed(vec![source]),
                        None if key == "posse:1:controls" => News::Unknown,
                        None => continue,
                    };
                    let at = self.fleet[*host].cut_until.max(self.now()) + self.scenario.latency / 2;
                    self.agenda.add(at, Event::Input(*pool, Input::News(news)));
                }
            }
        }
    }

    /// Redis has gone down, and every client that can be reached finds its connection closed.
    pub fn close_connections(&mut self) {
        self.network.restarts += 1;
        for caller in std::mem::take(&mut self.network.sessions).into_values() {
            if let (Some(host), Some(pool)) = (caller.host, caller.pool)
                && self.fleet[host].cut_until <= self.now()
            {
                self.agenda.add(self.now(), Event::Input(pool, Input::News(News::Closed)));
            }
        }
    }

    fn is_unlucky(&mut self, caller: &Caller) -> bool {
        caller.host.is_some() && self.now() < self.network.bad_until && self.random.f64() < 0.15
    }

    fn reply(&mut self, delay: Duration, task: Box<Task>, answer: Answer) {
        self.agenda.add(self.now() + delay, Event::Answer(task, answer, self.network.restarts));
    }
}
