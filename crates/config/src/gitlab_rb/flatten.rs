//! Writes the part of a settings file that concerns Posse as plain values, for a daemon that may not read the file.

use std::collections::HashMap;
use std::fmt::Write;
use std::path::Path;

use serde_json::Value;

use super::{Assignments, Binding};
use crate::Error;

/// The starts of the names that Posse may ask for. The rest of gitlab.rb holds other services' secrets.
const OURS: [&str; 11] = [
    "posse[",
    "sidekiq[",
    "sidekiq_cluster[",
    "gitlab_rails['env",
    "gitlab_rails['redis_",
    "redis['master_",
    "redis['enable']",
    "redis['bind']",
    "redis['port']",
    "redis['tls_port']",
    "redis['password']",
];

pub fn flatten(path: &Path, variables: &HashMap<String, String>) -> Result<String, Error> {
    let file = Assignments::read(path, variables)?;
    let mut text = format!("# Written by `posse flatten` from {:?}. Change that file, not this one.\n", path.display());
    if file.is_omnibus {
        text.push_str("external_url 'http://localhost'\n");
    }
    for (name, Binding { value, place }) in &file.bindings {
        let is_ours = |start: &&str| name.starts_with(start);
        let section =
            name.strip_suffix(".*").filter(|section| OURS.iter().any(|ours| ours.starts_with(&format!("{section}["))));
        match value {
            Err(fault) if section.is_some() => return Err(Error::at(&fault.place, &fault.cause)),
            _ if !OURS.iter().any(is_ours) => {}
            Ok(value) => _ = writeln!(text, "{name} = {} # {place:?}", literal(value)),
            // It may be for another of GitLab's Redis instances, and then nobody will ask for it.
            Err(_) if ["gitlab_rails['redis_", "redis[", "sidekiq_cluster"].iter().any(is_ours) => {
                _ = writeln!(text, "{name} = not_evaluated # {place:?}")
            }
            Err(_) => file.get(name).map(drop)?,
        }
    }
    Ok(text)
}

fn literal(value: &Value) -> String {
    let escaped = |c: char| match c {
        '"' | '\\' | '#' => format!("\\{c}"),
        c if c.is_control() => format!("\\u{{{:x}}}", u32::from(c)),
        c => c.into(),
    };
    let string = |text: &str| format!("\"{}\"", String::from_iter(text.chars().map(escaped)));
    let join = |items: Vec<String>| items.join(", ");
    match value {
        Value::Null => "nil".into(),
        Value::String(text) => string(text),
        Value::Array(items) => format!("[{}]", join(items.iter().map(literal).collect())),
        Value::Object(map) => {
            format!(
                "{{ {} }}",
                join(map.iter().map(|(key, item)| format!("{} => {}", string(key), literal(item))).collect())
            )
        }
        Value::Bool(_) | Value::Number(_) => value.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(13), cases: 64, ..ProptestConfig::default() })]

        #[test]
        fn any_value_reads_back(texts in vec(r#"[a-z"'\\#{}$@é\n\t ]{0,8}"#, 1..4), number: i32, fraction in -9.0..9.0f64) {
            let value = json!([{ &texts[0]: texts }, number, fraction, null, true, {}]);
            let directory = tempfile::tempdir().unwrap();
            let path = directory.path().join("posse.rb");
            std::fs::write(&path, format!("posse['x'] = {}\npostgresql['password'] = 'hunter2'", literal(&value))).unwrap();
            let flat = flatten(&path, &HashMap::new()).unwrap();
            prop_assert!(!flat.contains("hunter2"));
            std::fs::write(&path, flat).unwrap();
            let read = Assignments::read(&path, &HashMap::new()).unwrap();
            prop_assert_eq!(&read.bindings["posse['x']"].value.clone().unwrap(), &value);
        }
    }
}
