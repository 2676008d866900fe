//! What to ask of Redis in one exchange.

use std::mem;

use posse_catalog::QueueName;
use posse_protocol::exchange::{Holdable, Rank, Take};
use posse_protocol::{Source, Waitlist};

use super::Fetching;
use super::rules::queue_path;
use crate::capacity::Room;
use crate::context::Context;
use crate::jobs::Jobs;

/// How many jobs are sorted at a time, from at most this many queues. More would hold Redis for too long.
const SORTING_BATCH: usize = 64;
const SORTED_AT_ONCE: usize = 4;
/// The most waitlists that a capsule asks in one exchange. The others are asked in the next.
const WAITLISTS_AT_ONCE: usize = 32;

impl Fetching {
    /// Comes before the plan for each capsule.
    pub fn plan_sorts(&mut self, cx: &mut Context<'_>, jobs: &Jobs) -> Vec<Take> {
        self.sorts.refresh(cx, jobs);
        let mut chosen = Vec::new();
        for queue in &self.sorts.awake {
            if !self.sorts.covers(&cx.config.settings, queue) {
                self.queues.iter_mut().for_each(|queues| queues.wake(queue));
            } else if !self.rules.is_paused(queue) && !self.blocked.contains(queue) {
                chosen.push(queue.clone());
            }
        }
        cx.random.shuffle(&mut chosen);
        chosen.truncate(SORTED_AT_ONCE);
        let share = SORTING_BATCH / chosen.len().max(1);
        let take = |queue| {
            self.sorts.awake.remove(&queue);
            Take { sorting: Some(Holdable::All), ..Take::new(Source::Queue(queue), share) }
        };
        chosen.into_iter().map(take).collect()
    }

    /// Ends the rests of the queues that were at a limit, or reserved for another pool.
    pub fn end_rests(&mut self, cx: &mut Context<'_>) {
        let is_over = |source: &Source, at: &mut _| matches!(source, Source::Queue(_)) && cx.is_due(*at);
        for (source, _) in Vec::from_iter(self.ask_at.extract_if(.., is_over)) {
            self.wake(cx, &source);
        }
    }

    pub fn plan(&mut self, cx: &mut Context<'_>, capsule: usize, room: &mut Room<'_>) -> Vec<Take> {
        if room.jobs == 0 {
            return Vec::new();
        }
        let (mut ready, mut takes) = (self.ready_lists(cx, capsule, room), Vec::new());
        // The queues that are drawn may have nothing to ask, if they are only being sorted.
        while takes.is_empty()
            && let shares = self.queues[capsule].plan(room.jobs, cx.random)
            && !shares.is_empty()
        {
            takes = self.share_out(cx, shares, &mut ready, room);
        }
        takes
    }

    /// A queue's share goes to its first list, and Redis passes on what each leaves.
    fn share_out(
        &mut self,
        cx: &mut Context<'_>,
        shares: Vec<(QueueName, usize)>,
        ready: &mut Vec<Source>,
        room: &mut Room<'_>,
    ) -> Vec<Take> {
        let (mut takes, mut share) = (Vec::new(), 0);
        for (queue, its_share) in shares {
            share += its_share;
            let lists: Vec<_> = ready.extract_if(.., |source| source.queue() == Some(&queue)).collect();
            let is_sorted = self.sorts.covers(&cx.config.settings, &queue);
            let mut rivals = if is_sorted { lists.len() } else { 0 };
            let even_share = share.div_ceil(rivals.max(1)).max(1);
            for source in lists {
                let mut take = self.take(cx, source, room);
                if rivals > 1 {
                    rivals -= 1;
                    take.most = Some(take.most.map_or(even_share, |most| most.min(even_share)));
                }
                if take.most != Some(0) {
                    room.offer(&take.source);
                    self.ask_at.remove(&take.source);
                    takes.push(Take { share: mem::take(&mut share), ..take });
                }
            }
            if !is_sorted && let Some(take) = self.take_from_queue(cx, queue, room) {
                takes.push(Take { share: mem::take(&mut share), ..take });
            }
        }
        if let Some(first) = takes.first_mut() {
            first.share += share;
        }
        takes
    }

    /// The waitlists to ask, in the order of asking. Those with the fewest threads go first.
    fn ready_lists(&mut self, cx: &mut Context<'_>, capsule: usize, room: &Room<'_>) -> Vec<Source> {
        let is_ours = |list: &Waitlist| self.queues[capsule].has(&list.queue);
        let due = self.ask_at.iter().filter(|(source, at)| source.waitlist().is_some_and(is_ours) && cx.is_due(**at));
        let mut ready: Vec<_> = due.map(|(source, _)| source.clone()).collect();
        ready.retain(|source| self.may_ask(cx, source) && self.take(cx, source.clone(), room).most != Some(0));
        cx.random.shuffle(&mut ready);
        ready.sort_by_key(|source| source.waitlist().map(|list| self.sorts.held_from(list)));
        if ready.len() > WAITLISTS_AT_ONCE {
            ready.sort_by_key(|source| self.rank_of(source).map(|rank| rank.position));
            ready.truncate(WAITLISTS_AT_ONCE);
        }
        for queue in ready.iter().filter_map(Source::queue) {
            self.queues[capsule].wake(queue);
        }
        ready
    }

    fn rank_of(&self, source: &Source) -> Option<Rank> {
        self.queues.iter().find_map(|queues| queues.rank_of(source.queue()?))
    }

    fn take_from_queue(&mut self, cx: &mut Context<'_>, queue: QueueName, room: &Room<'_>) -> Option<Take> {
        if self.blocked.contains(&queue) {
            return None;
        }
        self.sorts.awake.remove(&queue);
        // While fair order gives way, a fair queue is taken from here, and its jobs still pass through lanes.
        let is_fair = queue_path(&cx.config.settings, &queue).is_some();
        let source = Source::Queue(queue);
        if !self.may_ask(cx, &source) {
            self.ask_at.insert(source, self.counted_from);
            return None;
        }
        let sorting = if is_fair { Some(Holdable::All) } else { self.holdable.clone() };
        Some(Take { sorting, ..self.take(cx, source, room) })
    }

    fn may_ask(&mut self, cx: &mut Context<'_>, source: &Source) -> bool {
        let rest = source.waitlist().and_then(|list| self.refusals.get(list)).map(|(until, _)| *until);
        rest.is_none_or(|until| cx.is_due(until))
            && (!self.terms(cx, source).counts_slots() || cx.is_due(self.counted_from))
    }

    fn take(&mut self, cx: &Context<'_>, source: Source, room: &Room<'_>) -> Take {
        let terms = self.terms(cx, &source);
        let most = room.most(cx, &source, &terms.limits);
        let rank = self.rank_of(&source).filter(|_| source.waitlist().is_some());
        Take { most, rank, limits: terms.limits.clone(), keys: terms.keys.clone(), ..Take::new(source, 0) }
    }
}
