//! What an operator sees, through commands and metrics.

use super::*;

pub fn posse_text(world: &World, command: &str) -> String {
    world.posse(&command.split(' ').collect::<Vec<_>>()).ok()
}

pub fn posse_json(world: &World, command: &str) -> Value {
    let words: Vec<_> = command.split(' ').chain(["--json"]).collect();
    serde_json::from_str(&world.posse(&words).ok()).unwrap()
}

pub fn listed(world: &World, what: &str) -> String {
    let jobs = posse_json(world, format!("jobs list {what}").trim());
    jobs.as_array().unwrap().iter().map(|job| job["jid"].as_str().unwrap_or("?")).collect::<Vec<_>>().join(" ")
}

pub fn scrape(port: u16) -> String {
    try_http(port, "GET", "/metrics", "").unwrap().1
}

/// The sum of a metric's samples that have each of `labels`.
pub fn total(page: &str, name: &str, labels: &[&str]) -> f64 {
    let is_chosen = |line: &&str| {
        line.strip_prefix(name).is_some_and(|rest| rest.starts_with(['{', ' ']))
            && labels.iter().all(|l| line.contains(l))
    };
    page.lines().filter(is_chosen).map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[track_caller]
pub fn assert_promtool_accepts(world: &World, page: &str) {
    Finished::of(world.command("promtool").args(["check", "metrics"]), page.as_bytes()).ok();
}

/// Waits until `status`, `jobs` and the metrics all show that this one job waits, for this reason.
pub fn await_waiting_in_sight(world: &World, port: u16, jid: &str, reason: &str) {
    let waiting = json!([{ "class": "Act", "queue": "default", "reason": reason, "jobs": 1 }]);
    until("status to show the job", || posse_json(world, "status")["waiting"] == waiting);
    assert_eq!(posse_json(world, &format!("jobs list --jid {jid}"))[0]["reason"], reason);
    assert_eq!(total(&scrape(port), "posse_jobs_waiting", &[reason]), 1.0);
}

pub fn batch_counts(world: &World, bid: &str) -> [u64; 5] {
    let status = posse_json(world, &format!("batches show {bid}"));
    ["total", "succeeded", "pending", "dead", "cancelled"].map(|name| status[name].as_u64().unwrap())
}
