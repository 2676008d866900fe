//! The times and context keys that both the flags and standard input can give.

use posse_job::Timestamp;

pub fn moment(text: &str) -> Result<Timestamp, &'static str> {
    let written = || {
        text.parse::<jiff::Timestamp>().ok().and_then(|time| Timestamp::from_number(time.as_microsecond() as f64 / 1e6))
    };
    text.parse()
        .ok()
        .and_then(Timestamp::from_number)
        .or_else(written)
        .ok_or("expected seconds since 1970, or a time with its offset such as 2030-01-31T09:00:00Z")
}

pub fn context_key(name: &str) -> String {
    if name == "correlation_id" || name.starts_with("meta.") { name.to_owned() } else { format!("meta.{name}") }
}
