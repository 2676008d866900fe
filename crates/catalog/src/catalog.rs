//! `all_queues.yml`: finding, reading and writing it.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::yaml::{self, Shape};
use crate::{Entry, QueueName, text, written};

/// The workers of an application, in file order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    entries: Vec<Entry>,
    by_class: HashMap<String, usize>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot read the catalogue {path}: {cause}")]
pub struct CatalogError {
    path: PathBuf,
    cause: String,
}

impl Catalog {
    /// Reads the files and joins them in order.
    pub fn load(paths: &[PathBuf], warnings: &mut Vec<String>) -> Result<Self, CatalogError> {
        let (mut entries, mut classes) = (Vec::new(), HashSet::new());
        for path in paths {
            let mut slips = Vec::new();
            let file = text::read(path).map_err(|error| error.to_string());
            let file = file.and_then(|text| read(&text, &mut classes, &mut slips));
            entries.extend(file.map_err(|cause| CatalogError { path: path.clone(), cause })?);
            text::add_warnings(path, slips, warnings);
        }
        Ok(entries.into_iter().collect())
    }

    /// Reads one catalogue's text. An error names the line.
    #[cfg(test)]
    pub(crate) fn parse(yaml: &str) -> Result<Self, String> {
        read(yaml, &mut HashSet::new(), &mut Vec::new()).map(Self::from_iter)
    }

    /// The catalogue files of the GitLab edition installed at `root`. `is_set` tests an environment flag.
    pub fn gitlab_files(root: &Path, is_set: impl Fn(&str) -> bool) -> Vec<PathBuf> {
        let ee = root.join("ee/app/models/license.rb").exists() && !is_set("FOSS_ONLY");
        [("", true), ("ee", ee), ("jh", ee && !is_set("EE_ONLY"))]
            .into_iter()
            .filter(|(_, wanted)| *wanted)
            .map(|(edition, _)| root.join(edition).join("app/workers/all_queues.yml"))
            .filter(|path| path.exists())
            .collect()
    }

    /// A catalogue of these workers, in GitLab's order. It always has `default`, so that selectors can reach that queue.
    pub fn of_workers(mut entries: Vec<Entry>) -> Self {
        if !entries.iter().any(|entry| &*entry.name == QueueName::DEFAULT) {
            entries.push(Entry::new(QueueName::DEFAULT.into()));
        }
        for entry in &mut entries {
            entry.queue_namespace = entry.queue_namespace.take().or_else(|| entry.name.namespace().map(str::to_owned));
        }
        entries.sort_by_cached_key(|entry| {
            (entry.queue_namespace.is_none(), entry.name.clone(), entry.worker_name.clone())
        });
        entries.into_iter().collect()
    }

    /// The text of `all_queues.yml`, with Ruby's symbols.
    pub fn to_yaml(&self) -> String {
        self.entries.iter().fold(
            "# Written by `posse catalog`. Change the classes, and run it again.\n---\n".to_owned(),
            |yaml, entry| yaml + &entry.to_yaml(),
        )
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entry of a worker class.
    pub fn find(&self, class: &str) -> Option<&Entry> {
        self.by_class.get(class).and_then(|index| self.entries.get(*index))
    }

    /// The entry of any class. One that is not listed counts as a worker that declares nothing.
    pub fn describe(&self, class: &str) -> Cow<'_, Entry> {
        let plain = || Entry { worker_name: Some(class.into()), ..Entry::new(QueueName::generated(class, None)) };
        self.find(class).map_or_else(|| Cow::Owned(plain()), Cow::Borrowed)
    }
}

/// `classes` are those that have been listed so far.
fn read(text: &str, classes: &mut HashSet<String>, warnings: &mut Vec<String>) -> Result<Vec<Entry>, String> {
    let file = yaml::parse(text, warnings)?;
    let nodes = match &file.shape {
        Shape::List(nodes) => nodes,
        _ if file.is_null() => return Ok(Vec::new()),
        _ => return Err(file.fault("expected a sequence of entries, each after a dash")),
    };
    let entry = |node| {
        let entry = written::entry(node, warnings)?;
        if let Some(class) = entry.worker_name.as_ref().filter(|class| !classes.insert((*class).clone())) {
            warnings.push(node.fault(format!("{class} is listed twice, and is routed by this entry")));
        }
        Ok(entry)
    };
    nodes.iter().map(entry).collect()
}

impl FromIterator<Entry> for Catalog {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        let entries: Vec<Entry> = entries.into_iter().collect();
        let classes = entries.iter().enumerate().filter_map(|(index, entry)| Some((entry.worker_name.clone()?, index)));
        Self { by_class: classes.collect(), entries }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn symbols_and_plain_words_read_alike() {
        let ruby =
            "---\n- :name: ci:build\n  :worker_name: Build\n  :urgency: :high\n  :idempotent: true\n  :tags:\n  - :a\n";
        let hand = "- {worker_name: Build, queue_namespace: ci, urgency: high, idempotent: Yes, tags: [a]}";
        assert_eq!(Catalog::parse(ruby).unwrap(), Catalog::parse(hand).unwrap());
        assert_eq!(Catalog::parse(hand).unwrap().find("Build").unwrap().urgency.as_deref(), Some("high"));
    }

    #[test]
    fn reads_the_plain_list() {
        let catalog = Catalog::parse("- default\n- cronjob:tidy\n").unwrap();
        assert_eq!(catalog.entries()[1].queue_namespace.as_deref(), Some("cronjob"));
    }

    #[test]
    fn a_fault_names_its_line() {
        for (yaml, cause, line) in [
            ("- name: a\n  idempotent: perhaps\n", "true or false", 2),
            ("- name: a\n- urgency: high\n", "`name` or `worker_name`", 2),
            ("- name: a\n- name: b\n  urgncy: high\n", "try `urgency`", 3),
            ("- name: a\n  urgency: “high”\n", "curly quotes", 2),
            ("- name: a\n\n  tags: [[b]]\n", "single value", 3),
            ("queues: 3\n", "expected a sequence", 1),
            (&"[".repeat(1_000_000), "nested deeper", 1),
        ] {
            let error = Catalog::parse(yaml).unwrap_err();
            assert!(error.contains(cause) && error.contains(&format!("line {line}")), "{error}");
        }
    }

    #[test]
    fn a_slip_that_can_be_read_is_warned_of() {
        for (yaml, warning) in [
            ("- worker_name: A\n- worker_name: A", "line 2: A is listed twice"),
            (
                "- worker_name: A\n  urgency: High",
                "line 2: urgency is High, which is none of high, low, throttled; did",
            ),
            ("- worker_name: A\n  worker_name: B", "line 2: worker_name is also at line 1"),
            ("- worker_name:A", "line 1: worker_name:A is read as one word"),
            ("- {name: a, urgency:high}", "line 1: urgency:high is read as one word"),
        ] {
            let mut warnings = Vec::new();
            read(yaml, &mut HashSet::new(), &mut warnings).unwrap();
            assert!(warnings.len() == 1 && warnings[0].starts_with(warning), "{warnings:?}");
        }
        let merged = Catalog::parse("- &fast {worker_name: A, urgency: high}\n- {<<: *fast, worker_name: B}").unwrap();
        assert_eq!(merged.find("B").unwrap().urgency.as_deref(), Some("high"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn what_is_written_reads_back(name in "[a-z0-9][a-z0-9:_.-]{0,6}|null|yes", word in "[a-z0-9][a-z_-]{0,4}", idempotent: bool) {
            let (feature_category, tags) = (Some(word.clone()), vec![word; 2]);
            let entry = Entry { worker_name: Some("A::B".into()), feature_category, tags, idempotent: Some(idempotent), ..Entry::new(name.as_str().into()) };
            let catalog = Catalog::of_workers(vec![entry]);
            prop_assert_eq!(Catalog::parse(&catalog.to_yaml()).unwrap(), catalog);
        }

        #[test]
        fn any_text_gives_entries_with_names_or_an_error(yaml in r"(- |name|tags|: |:|\n|  |\[|\]|&a|\*a|x|~){0,24}") {
            match Catalog::parse(&yaml) {
                Ok(catalog) => prop_assert!(catalog.entries().iter().all(|entry| !entry.name.is_empty())),
                Err(error) => prop_assert!(!error.is_empty()),
            }
        }
    }
}
