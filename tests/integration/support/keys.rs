//! Jobs that have a tenant's key.

use super::*;

pub const FAIR_QUEUE: &str = "posse['queues'] = { 'default' => { 'fair_by' => 'meta.user' } }";
pub const FAIR_CLASS: &str = "posse['workers'] = { 'Act' => { 'fair_by' => 'meta.user' } }";

/// Its jid is its user and its number, as in `ann-3`.
pub fn by(user: &str, number: usize, steps: &[&str]) -> Value {
    with(act(&format!("{user}-{number}"), steps), json!({ "meta.user": user }))
}

/// Starts a daemon with these settings, and waits until it is ready.
pub fn run_under(world: &World, settings: &str, arguments: &[&str]) -> Daemon {
    world.write("posse.rb", settings);
    world.run(&[arguments, &["--config", "posse.rb"]].concat())
}

/// The numbers of one user's jobs, as they started.
pub fn numbers(world: &World, user: &str) -> Vec<usize> {
    numbers_among(&world.jids("start"), user)
}

pub fn numbers_among(jids: &[String], user: &str) -> Vec<usize> {
    jids.iter().filter_map(|jid| jid.strip_prefix(user)?.strip_prefix('-')?.parse().ok()).collect()
}
