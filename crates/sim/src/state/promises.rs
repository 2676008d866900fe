//! What the checks keep about a supervisor: what it was asked, what it has said, and what was seen of its pools.

use std::collections::BTreeMap;

use posse_protocol::Moment;
use posse_supervisor_core::{Request, Systemd};

pub struct Promises {
    /// The commands that wait, each with when it asked.
    pub callers: BTreeMap<u64, (Request, Moment)>,
    last_caller: u64,
    /// Whether it has been asked to go quiet or to stop.
    pub is_wound_down: bool,
    /// What systemd was told last, and when. It is `None` during the start.
    pub systemd: (Option<Systemd>, Moment),
    /// What has been seen of each pool's number.
    pub posts: BTreeMap<usize, Post>,
    /// The pools of the settings that are in force.
    pub pools: usize,
    /// When the cgroup last had room for a further copy of the app.
    pub had_room_at: Moment,
    pub reached_redis_at: Moment,
}

#[derive(Default)]
pub struct Post {
    /// When the newest pool that has become ready here was spawned.
    pub ready_pool_spawned_at: Option<Moment>,
    pub has_started: bool,
    /// When it last had a pool, or a reason to lack one.
    pub filled_at: Moment,
    /// When it last had a pool that was not frozen, and when last one with its runners. The supervisor learns of each
    /// lack by itself, as it does of a Redis that is away.
    pub awake_at: Moment,
    pub staffed_at: Moment,
    /// When it last had any reason not to be ready.
    pub unable_at: Moment,
}

impl Promises {
    pub fn new(now: Moment, pools: usize) -> Self {
        Self {
            callers: BTreeMap::new(),
            last_caller: 0,
            is_wound_down: false,
            systemd: (None, now),
            posts: BTreeMap::new(),
            pools,
            had_room_at: now,
            reached_redis_at: now,
        }
    }

    /// Gives the caller's number, if it `waits`.
    pub fn asked(&mut self, now: Moment, request: Request, waits: bool) -> Option<u64> {
        self.is_wound_down |= matches!(request, Request::Quiet | Request::Drain | Request::Stop);
        self.last_caller += 1;
        self.callers.extend(waits.then_some((self.last_caller, (request, now))));
        waits.then_some(self.last_caller)
    }

    pub fn is_wound_down(&self) -> bool {
        self.is_wound_down
    }

    /// Whether it has finished starting, and owes nobody an answer.
    pub fn is_at_rest(&self) -> bool {
        self.callers.is_empty() && self.systemd.0 == Some(Systemd::Ready)
    }

    /// A pool has become ready, or has gone quiet instead.
    pub fn pool_started(&mut self, number: usize, ready_pool_spawned_at: Option<Moment>) {
        let post = self.posts.entry(number).or_default();
        post.has_started = true;
        post.ready_pool_spawned_at = post.ready_pool_spawned_at.max(ready_pool_spawned_at);
    }

    /// A runner has become ready. Its boot, and its whole life, may both fall between two looks.
    pub fn runner_ready(&mut self, number: usize, now: Moment) {
        let post = self.posts.entry(number).or_default();
        post.awake_at = now;
        post.staffed_at = now;
        post.unable_at = now;
    }

    pub fn every_post(&self, holds: impl Fn(&Post) -> bool) -> bool {
        (0..self.pools).all(|number| self.posts.get(&number).is_some_and(&holds))
    }
}
