//! A batch with a child, for the chaos test.

use std::collections::HashMap;

use super::*;

/// The parent's callbacks go to a queue that nobody works. Every other child has a job cancelled.
pub struct NestedBatch {
    round: usize,
    bids: [String; 2],
    members: Vec<String>,
}

impl NestedBatch {
    pub fn push(world: &World, round: usize) -> Self {
        let script = format!(
            "require '{}'
             push = ->(step) {{ Sidekiq::Client.push('class' => 'Chaos', 'args' => ['lock', step], 'retry' => 1000) }}
             parent, child, members, endless = Posse::Batch.new, nil, [], nil
             parent.callback_queue = 'callbacks'
             %w[complete success finish].each {{ |event| parent.enqueue_on(event, 'Noop', {round}, event) }}
             parent.jobs do
               members += Array.new(10) {{ push.call('sleep 0.1') }}
               (child = Posse::Batch.new).enqueue_on(:finish, 'Chaos', 'env child-{round}')
               child.jobs do
                 members += ['fail_once', 'sleep 0.1'].cycle(5).map(&push)
                 endless = push.call('ensure') if {round}.odd?
               end
             end
             Posse.cancel(endless)
             [[parent.bid, child.bid], members]",
            source("clients/ruby/lib/posse.rb")
        );
        let (bids, members) = serde_json::from_value(world.ruby(&script)).unwrap();
        Self { round, bids, members }
    }

    pub fn faults(batches: &[Self], world: &World) -> Vec<String> {
        let mut first_times = HashMap::new();
        for entry in world.whole_ledger() {
            let name = match entry["event"].as_str() {
                Some("finish") => &entry["jid"],
                Some("env") => &entry["name"],
                _ => continue,
            };
            first_times.entry(name.as_str().unwrap().to_owned()).or_insert(entry["at"].as_f64().unwrap());
        }
        batches.iter().flat_map(|batch| batch.own_faults(world, &first_times)).collect()
    }

    /// `first_times` says when each job first finished, and when each child's callback first ran.
    fn own_faults(&self, world: &World, first_times: &HashMap<String, f64>) -> Vec<String> {
        let Self { round, bids, members } = self;
        let cancelled = (round % 2) as u64;
        let callbacks = world.redis.jobs("queue:callbacks").into_iter().filter(|job| job["args"][0] == *round);
        let callbacks = Vec::from_iter(callbacks);
        let time_of = |name: &String| first_times.get(name).copied().unwrap_or(f64::MAX);
        let ready_at = members.iter().map(time_of).fold(time_of(&format!("child-{round}")), f64::max) - 0.002;
        let is_early = |job: &Value| job["args"][1] != "complete" && job["enqueued_at"].as_f64() < Some(ready_at);
        let checks = [
            (batch_counts(world, &bids[0]) == [10, 10, 0, 0, 0], "the parent's counts"),
            (batch_counts(world, &bids[1]) == [10 + cancelled, 10, 0, 0, cancelled], "the child's counts"),
            (callbacks.len() as u64 == 3 - cancelled, "the number of callbacks"),
            (!callbacks.iter().any(is_early), "the time of a callback"),
        ];
        checks.into_iter().filter(|(holds, _)| !holds).map(|(_, what)| format!("{what} in round {round}")).collect()
    }
}
