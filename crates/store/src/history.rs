//! What the fleet has done lately, for charts. Each supervisor adds its share four times a minute.

use std::collections::BTreeMap;
use std::time::Duration;

use posse_catalog::QueueName;
use posse_job::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::script::{Script, script, words};
use crate::store::Store;
use crate::survey::Overview;
use crate::{Error, keys};

static RECORD: Script = script!("history");

/// Each span's name, its step in seconds, and how many steps are kept.
pub const SPANS: [(&str, u64, u64); 4] = [("15m", 15, 60), ("1h", 60, 60), ("1d", 900, 96), ("1w", 7200, 84)];
/// The same two figures for the runs of each class.
const CLASS_STEPS: (u64, u64) = (600, 6);
/// How many classes and queues are told apart between two writes.
const MAX_NAMES: usize = 200;
const OTHERS: &str = "(others)";

/// Runs that have ended.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Work {
    classes: BTreeMap<String, ClassRuns>,
    queues: BTreeMap<QueueName, u64>,
    pub reloads: u64,
}

/// First those that failed, and then all by their length: under 1 ms, under 2, under 4, and so on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClassRuns(Vec<u64>);

/// One step of a chart. `backlog` and `latency_s` are the greatest seen, and absent if no daemon was up.
#[derive(Debug, Serialize)]
pub struct Point {
    pub at: u64,
    pub done: u64,
    pub failed: u64,
    pub backlog: Option<u64>,
    pub latency_s: Option<f64>,
    pub reloads: u64,
}

impl Work {
    pub fn count(&mut self, class: &str, queue: &QueueName, took: Duration, has_failed: bool) {
        let length = (u64::BITS - (took.as_millis() as u64).leading_zeros()).min(30) as usize;
        self.change(class, |runs| {
            runs.add(0, has_failed.into());
            runs.add(1 + length, 1);
        });
        self.count_in(queue, 1);
    }

    pub fn add(&mut self, other: &Self) {
        other.classes.iter().for_each(|(class, more)| self.change(class, |runs| runs.add_all(more.0.iter().copied())));
        other.queues.iter().for_each(|(queue, runs)| self.count_in(queue, *runs));
    }

    fn change(&mut self, class: &str, change: impl FnOnce(&mut ClassRuns)) {
        let class = &class[..class.floor_char_boundary(200)];
        let name = if self.classes.len() < MAX_NAMES { class } else { OTHERS };
        match self.classes.get_mut(class) {
            Some(runs) => change(runs),
            None => change(self.classes.entry(name.into()).or_default()),
        }
    }

    fn count_in(&mut self, queue: &QueueName, runs: u64) {
        if let Some(count) = self.queues.get_mut(queue) {
            *count += runs;
        } else if self.queues.len() < MAX_NAMES {
            self.queues.insert(queue.clone(), runs);
        }
    }
}

impl ClassRuns {
    pub fn failed(&self) -> u64 {
        self.0.first().copied().unwrap_or(0)
    }

    pub fn total(&self) -> u64 {
        self.0.iter().skip(1).sum()
    }

    /// In seconds, and right to within a factor of 2.
    pub fn percentile(&self, share: f64) -> Option<f64> {
        let mut left = share * self.total() as f64;
        self.0.iter().skip(1).enumerate().filter(|(_, count)| **count > 0).find_map(|(length, count)| {
            let (bound, part) = (2f64.powi(length as i32) / 1000.0, left / *count as f64);
            left -= *count as f64;
            (part <= 1.0).then_some(if length == 0 { bound * part } else { bound * (1.0 + part) / 2.0 })
        })
    }

    fn add(&mut self, index: usize, count: u64) {
        if self.0.len() <= index {
            self.0.resize(index + 1, 0);
        }
        self.0[index] += count;
    }

    fn add_all(&mut self, counts: impl Iterator<Item = u64>) {
        counts.take(32).enumerate().for_each(|(index, count)| self.add(index, count));
    }
}

impl Store {
    /// `work` was done just before now.
    pub async fn record_history(&mut self, work: &Work, overview: &Overview) -> Result<(), Error> {
        let at = seconds_now().saturating_sub(2);
        let (total, failed) =
            work.classes.values().fold((0, 0), |(all, bad), runs| (all + runs.total(), bad + runs.failed()));
        let latency = overview.queues.iter().filter(|queue| !queue.is_paused).map(|queue| queue.latency).max();
        let peaks = json!({
            "backlog": overview.queues.iter().map(|queue| queue.total()).sum::<usize>(),
            "latency": latency.unwrap_or_default().as_millis() as u64,
        });
        let bucket = |kind: &str, (step, steps): (u64, u64)| json!({ "key": key(kind, step, at / step), "lasts": step * (steps + 1), "sums": {}, "peaks": {}, "lists": {} });
        let mut buckets = Vec::from_iter(SPANS.map(|(_, step, steps)| bucket("fleet", (step, steps))));
        for bucket in &mut buckets {
            bucket["sums"] = json!({ "done": total - failed, "failed": failed, "reloads": work.reloads });
            bucket["peaks"] = peaks.clone();
        }
        let with = |mut bucket: Value, part: &str, value: Value| {
            bucket[part] = value;
            bucket
        };
        buckets.push(with(bucket("queues", (SPANS[0].1, 4)), "sums", json!(work.queues)));
        buckets.push(with(bucket("classes", CLASS_STEPS), "lists", json!(work.classes)));
        self.eval(RECORD.call().with("buckets", buckets)).await
    }

    /// The oldest first. The last is a step that is still going on.
    pub async fn history(&mut self, step: u64, steps: u64) -> Result<Vec<Point>, Error> {
        let mut points = Vec::new();
        for (at, fields) in self.buckets("fleet", (step, steps)).await? {
            let number = |name: &str| fields.get(name).and_then(|value| value.parse::<u64>().ok());
            let [done, failed, reloads] = ["done", "failed", "reloads"].map(|name| number(name).unwrap_or(0));
            let latency_s = number("latency").map(|millis| millis as f64 / 1000.0);
            points.push(Point { at, done, failed, backlog: number("backlog"), latency_s, reloads });
        }
        Ok(points)
    }

    /// Runs a second over the last minute, or as much of it as has any.
    pub async fn queue_rates(&mut self) -> Result<BTreeMap<QueueName, f64>, Error> {
        let (mut buckets, mut rates) = (self.buckets("queues", (SPANS[0].1, 5)).await?, BTreeMap::new());
        buckets.pop();
        let buckets = Vec::from_iter(buckets.into_iter().skip_while(|(_, fields)| fields.is_empty()));
        let seconds = (buckets.len() as u64 * SPANS[0].1) as f64;
        for (queue, runs) in buckets.into_iter().flat_map(|(_, fields)| fields) {
            *rates.entry(queue.as_str().into()).or_default() += runs.parse().unwrap_or(0.0) / seconds;
        }
        Ok(rates)
    }

    /// Each class's runs in about the last hour, and how many seconds those cover.
    pub async fn class_runs(&mut self) -> Result<(BTreeMap<String, ClassRuns>, u64), Error> {
        let mut classes = BTreeMap::<_, ClassRuns>::new();
        for (class, counts) in self.buckets("classes", CLASS_STEPS).await?.into_iter().flat_map(|(_, fields)| fields) {
            classes.entry(class).or_default().add_all(counts.split(' ').map(|count| count.parse().unwrap_or(0)));
        }
        let (now, (step, steps)) = (seconds_now(), CLASS_STEPS);
        let since = (now / step + 1 - steps) * step;
        let minutes = self.history(60, 60).await?;
        let first = minutes.iter().find(|point| point.backlog.is_some()).map_or(since, |point| point.at.max(since));
        Ok((classes, now.saturating_sub(first).max(1)))
    }

    async fn buckets(
        &mut self,
        kind: &str,
        (step, steps): (u64, u64),
    ) -> Result<Vec<(u64, BTreeMap<String, String>)>, Error> {
        let (last, mut found) = (seconds_now() / step, Vec::new());
        for number in (last + 1).saturating_sub(steps)..=last {
            let hash = self.command("HGETALL", words![key(kind, step, number)]).await?;
            found.push((number * step, hash));
        }
        Ok(found)
    }
}

fn key(kind: &str, step: u64, number: u64) -> String {
    format!("{}{kind}:{step}:{number}", keys::HISTORY)
}

fn seconds_now() -> u64 {
    Timestamp::now().as_micros() / 1_000_000
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_within_a_factor_of_two_and_names_are_bounded() {
        let (mut work, queue) = (Work::default(), QueueName::from("q"));
        (1..=1000).for_each(|millis| work.count("A", &queue, Duration::from_millis(millis), millis > 990));
        (0..500).for_each(|number| work.count(&number.to_string(), &queue, Duration::ZERO, false));
        let runs = &work.classes["A"];
        assert_eq!((runs.total(), runs.failed(), work.classes.len()), (1000, 10, MAX_NAMES + 1));
        for share in [0.1, 0.5, 0.99] {
            assert!((0.5..2.0).contains(&(runs.percentile(share).unwrap() / share)), "{share}");
        }
        assert_eq!(ClassRuns::default().percentile(0.5), None);
    }
}
