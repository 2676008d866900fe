//! The daemon's own lines, from `tracing` events.

use std::fmt;
use std::sync::atomic::{AtomicU8, Ordering};

use posse_config::Level;
use posse_job::retry::Failure;
use tracing::field::Field;
use tracing::{Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::line::Line;
use crate::output::Output;

static LEAST: AtomicU8 = AtomicU8::new(Level::Info as u8);

/// Sends this process's `tracing` events to `output`.
pub fn install(output: Output) {
    _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Json(output)));
}

pub fn set_level(level: Level) {
    LEAST.store(level as u8, Ordering::Relaxed);
}

pub(crate) fn is_enabled(level: Level) -> bool {
    level as u8 >= LEAST.load(Ordering::Relaxed)
}

/// Logs a line of the app's.
pub fn at(level: Level, message: &str) {
    let message = crate::redact::redact(message);
    match level {
        Level::Debug => tracing::debug!("{message}"),
        Level::Info => tracing::info!("{message}"),
        Level::Warn => tracing::warn!("{message}"),
        Level::Error | Level::Fatal => tracing::error!("{message}"),
    }
}

/// Logs a JSON line from an app that is still loading. Any fields beside its message go after that.
pub fn loading(level: Level, mut fields: serde_json::Map<String, serde_json::Value>) {
    let message = ["message", "msg"].iter().find_map(|name| fields.shift_remove(*name)).unwrap_or_default();
    fields.retain(|name, _| !["severity", "time", "retry", "pid", "ts", "tid", "lvl"].contains(&name.as_str()));
    let rest = fields.iter().map(|(name, value)| format!("{name}={value}"));
    at(level, &Vec::from_iter(message.as_str().map(str::to_owned).into_iter().chain(rest)).join(" "));
}

/// Logs an error of the app's, with its backtrace.
pub fn failure(what: &str, Failure { class, message, backtrace, .. }: &Failure) {
    let backtrace = Some(backtrace.join("\n")).filter(|lines| !lines.is_empty());
    tracing::error!(exception.class = class, exception.backtrace = backtrace, "{what}: {message}");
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
