//! Loads the Ruby app in order to ask it something.

use std::collections::BTreeMap;
use std::fs::File;

use anyhow::bail;
use posse_config::{App, Secret};
use posse_engine::boot::FirstRunner;
use posse_job::retry::Failure;
use posse_protocol::runner::{Event, Order};
use posse_protocol::{Moment, RunnerId};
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
    let mut runner = FirstRunner::new("the app's process", Moment::NEVER);
    while let Some((_, events)) = reports.recv().await {
        for event in events {
            match runner.hear(event).map_err(|failure| *failure) {
                Ok(Some(answer @ (Event::Listed(_) | Event::Booted(_)))) => return Ok(answer),
                Ok(_) => {}
                Err(Failure { class, message, backtrace, .. }) => {
                    let frames: String = backtrace.iter().map(|frame| format!("\n  {frame}")).collect();
                    bail!("the app cannot load: {class}: {message}{frames}");
                }
            }
        }
    }
    bail!("the app's process was lost")
}
