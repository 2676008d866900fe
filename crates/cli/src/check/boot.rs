//! What `posse check --boot` adds.

use std::time::Duration;

use posse_config::{Replace, Settings};
use posse_supervisor::Preflight;

use crate::setup;

/// A patch that would have no effect is a fault, unless Sidekiq itself is to run.
pub fn run(settings: &Settings, warnings: &mut Vec<String>, notes: &mut Vec<String>) -> anyhow::Result<Preflight> {
    let output = crate::app::show_its_output();
    let mut preflight = setup::block_on(async { Ok(Preflight::run(settings).await) })?;
    output.flush(Duration::from_secs(5));

    let add = |list: &mut Vec<String>, text: String| {
        if !list.contains(&text) {
            list.push(text);
        }
    };
    for pool in &preflight.pools {
        pool.warnings.iter().for_each(|warning| add(warnings, warning.clone()));
        pool.ignored_patches.iter().for_each(|patch| add(&mut preflight.faults, patch.clone()));
        if let Some(version) = &pool.sidekiq {
            add(notes, format!("the app loads, with Sidekiq {version}, and uses {}", pool.redis));
        }
        if !pool.claims.is_empty() && settings.replace == Replace::Auto {
            add(
                notes,
                format!("the app has {}, so it is replaced in sequence; see --replace", pool.claims.join(" and ")),
            );
        }
        if let Some(mover) = &pool.due_job_mover {
            add(notes, format!("{mover} changes how due jobs are enqueued, so Sidekiq's poller does that"));
        }
        if pool.has_neighbour && pool.sidekiq.is_some() {
            add(
                notes,
                "not checked: the app's start-up hooks, which would disturb the server that runs on this host".into(),
            );
        }
    }
    Ok(preflight)
}
