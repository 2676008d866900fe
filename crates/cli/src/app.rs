//! Loads the Ruby app in order to ask it something.

use std::collections::BTreeMap;
use std::fs::File;
use std::time::Duration;

use anyhow::bail;
use posse_config::{App, Secret};
use posse_protocol::RunnerId;
use posse_protocol::runner::{Event, Order};
use posse_runner::Launcher;

use crate::terminal::remark;

/// Shows what the app prints as it loads, which may explain a failure.
pub fn show_its_output() -> posse_log::Output {
    let output = posse_log::Output::start(|lines| {
        let lines = serde_json::Deserializer::from_slice(lines).into_iter::<serde_json::Value>().flatten();
        lines.for_each(|line| remark(line["message"].as_str().unwrap_or_default()));
    });
    posse_log::install(output.clone());
    output
}

/// `order` is given Sidekiq's arguments. The answer is `Listed` or `Booted`.
pub async fn ask(
    app: &App,
    environment: &str,
    variables: &BTreeMap<String, Secret>,
    order: impl FnOnce(Vec<String>) -> Order,
) -> anyhow::Result<Event> {
    let missing = variables.iter().filter(|(name, _)| std::env::var_os(name).is_none());
    let variables = missing.map(|(name, value)| (name.clone(), value.expose().into())).collect();
    let (mut launcher, mut reports) = Launcher::new(variables, File::open("/dev/null")?.into())?;
    let require = (!app.is_implied).then(|| format!("-r{}", app.require.display()));
    let _runner = launcher.ruby(
        RunnerId::FIRST,
        app,
        &order(require.into_iter().chain([format!("-e{environment}")]).collect()),
    )?;
    while let Some((_, events)) = reports.recv().await {
        for event in events {
            match event {
                Event::Listed(_) | Event::Booted(_) => return Ok(event),
                Event::Refused(failure) => bail!(
                    "the app cannot load: {}: {}\n  {}",
                    failure.class,
                    failure.message,
                    failure.backtrace.join("\n  ")
                ),
                Event::Exited(cause) => {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    bail!("the app's process ended with {cause}");
                }
                _ => {}
            }
        }
    }
    bail!("the app's process was lost")
}
