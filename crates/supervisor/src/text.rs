//! The log as people read it.

use std::fmt::Write;

use posse_catalog::text::printable;
use serde_json::{Map, Value};

/// Words one JSON line. Further lines, for a backtrace, are indented, and no text from a job can start a line.
pub(crate) fn word(line: &[u8], has_colour: bool) -> String {
    let fields: Map<String, Value> = serde_json::from_slice(line).unwrap_or_default();
    let text = |name: &str| printable(fields.get(name).and_then(Value::as_str).unwrap_or_default());
    let paint = |code: u8, text: &str| if has_colour { format!("\x1b[{code}m{text}\x1b[0m") } else { text.to_owned() };
    let severity = text("severity");
    let colour = match &*severity {
        "WARN" => 33,
        "ERROR" | "FATAL" => 31,
        _ => 32,
    };
    let mut out =
        format!("{} {} {}", paint(2, &text("time")), paint(colour, &format!("{severity:5}")), text("message"));
    if fields.contains_key("exception.message") {
        _ = write!(out, ": {}: {}", text("exception.class"), text("exception.message"));
    }
    let is_job_line = fields.contains_key("job_status");
    let is_shown = |name: &str| match name {
        "queue" | "args" | "retry_count" | "compressed" => text("job_status") == "start",
        "class" | "jid" => !is_job_line,
        "interrupted_by" | "stream" | "pid" => true,
        _ => name.starts_with("extra.") || (name == "exception.class" && !is_job_line),
    };
    for (name, value) in fields.iter().filter(|(name, _)| is_shown(name)) {
        let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        _ = write!(out, " {}", paint(2, &format!("{}={}", printable(name), printable(&value))));
    }
    for name in ["exception.backtrace", "backtrace", "thread_backtrace", "running_jobs"] {
        let frames = fields.get(name).and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str);
        frames
            .filter(|frame| !frame.starts_with("posse/"))
            .take(20)
            .for_each(|frame| _ = write!(out, "\n    {}", printable(frame)));
    }
    out + "\n"
}
