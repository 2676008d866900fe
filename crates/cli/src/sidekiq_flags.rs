//! The two long flags that mean one thing to Sidekiq and another to Posse. Their values tell which is meant.

use std::ffi::OsString;

pub fn translate(arguments: &mut [OsString]) {
    for index in 0..arguments.len() {
        let word = |index: usize| arguments.get(index).and_then(|word| word.to_str()).unwrap_or_default();
        let is_yaml = |path: &str| [".yml", ".yaml", ".yml.erb"].iter().any(|end| path.ends_with(end));
        let is_query = |text: &str| text == "*" || text.contains('=') || text.starts_with('-');
        arguments[index] = match (word(index), word(index).strip_prefix("--config=")) {
            ("--", _) => return,
            (_, Some(path)) if is_yaml(path) => format!("--sidekiq-config={path}").into(),
            ("--config", _) if is_yaml(word(index + 1)) => "--sidekiq-config".into(),
            ("--queue", _) if is_query(word(index + 1)) => "--queue-selector".into(),
            _ => continue,
        };
    }
}
