//! The daemon's own lines, from `tracing` events.

use std::fmt;
use std::sync::OnceLock;

use posse_config::Level;
use posse_job::retry::Failure;
use tracing::field::Field;
use tracing::{Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::level::is_enabled;
use crate::line::Line;
use crate::output::Output;

static OUTPUT: OnceLock<Output> = OnceLock::new();

/// Sends this process's `tracing` events to `output`.
pub fn install(output: Output) {
    _ = OUTPUT.set(output.clone());
    _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Json(output)));
}

/// Logs a line from an app that is still loading. `stream` is where its own logger would have printed the line.
pub fn at(level: Level, message: &str, stream: Option<&str>) {
    let message = crate::redact::redact(message);
    match level {
        Level::Debug if stream.is_none() => tracing::debug!("{message}"),
        Level::Debug | Level::Info => tracing::info!(stream, "{message}"),
        Level::Warn => tracing::warn!(stream, "{message}"),
        Level::Error | Level::Fatal => tracing::error!(stream, "{message}"),
    }
}

/// The same for a line that the app's formatter has made into JSON.
pub fn loading(level: Level, fields: serde_json::Map<String, serde_json::Value>) {
    if let Some(output) = OUTPUT.get() {
        crate::app::write_formatted(output, level, fields, None);
    }
}

/// Logs an error of the app's, with its backtrace.
pub fn failure(what: &str, Failure { class, message, backtrace, .. }: &Failure) {
    let backtrace = Some(backtrace.join("\n")).filter(|lines| !lines.is_empty());
    tracing::error!(exception.class = class, exception.backtrace = backtrace, "{what}: {}", crate::redact(message));
}

struct Json(Output);

impl<S: Subscriber> Layer<S> for Json {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        metadata.target().starts_with("posse")
    }

    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let level = match *event.metadata().level() {
            tracing::Level::ERROR => Level::Error,
            tracing::Level::WARN => Level::Warn,
            tracing::Level::INFO => Level::Info,
            _ => Level::Debug,
        };
        if is_enabled(level) {
            self.0.line_if_room(level, |line| {
                event.record(line);
                if event.metadata().fields().field("pid").is_none() {
                    line.number("pid", std::process::id());
                }
            });
        }
    }
}

impl tracing::field::Visit for Line<'_> {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.number(field.name(), value);
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        // `tracing` has no lists.
        if field.name().ends_with("backtrace") || field.name() == "running_jobs" {
            self.texts(field.name(), value.lines());
        } else {
            self.text(field.name(), value);
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.text(field.name(), &format!("{value:?}"));
    }
}
