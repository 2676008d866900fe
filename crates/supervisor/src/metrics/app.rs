//! The metrics that the app keeps for itself in the files of prometheus-client-mmap, as GitLab does.
//!
//! A file is named `TYPE[_MODE]_PROCESS-N.db`. It starts with the bytes in use (32 bits) and 4 of padding. Each entry
//! is a length (32 bits), that much JSON, 1 to 8 bytes up to the next multiple of 8, and a double.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use posse_config::Settings;
use serde_json::Value;

const VARIABLE: &str = "prometheus_multiproc_dir";
const MAX_FILE_BYTES: u64 = 256 << 20;

type Labels = Vec<(String, String)>;

#[derive(Default)]
pub(crate) struct AppMetrics(BTreeMap<String, Family>);

struct Family {
    kind: String,
    /// By labels and name, so that a histogram's samples stay together.
    samples: BTreeMap<(Labels, String, Option<Bound>), f64>,
}

/// A bucket's `le`, in the order of its number.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Bound(i128, String);

/// Where the app keeps them, if anywhere.
pub(crate) fn directory(settings: &Settings) -> Option<PathBuf> {
    let given = settings.variables.get(VARIABLE).map(|path| path.expose().into());
    let usual = || Some(settings.app.as_ref()?.require.join("tmp/prometheus_multiproc_dir/sidekiq"));
    std::env::var_os(VARIABLE).map(PathBuf::from).or(given).or_else(usual)
}

/// Removes what an earlier daemon's Sidekiq processes left, as sidekiq-cluster does. A file in use is locked.
pub(crate) fn clear(directory: &Path) {
    for (path, _) in files(directory).filter(|(_, name)| name.contains("_sidekiq")) {
        if File::open(&path).is_ok_and(|file| file.try_lock().is_ok()) {
            _ = fs::remove_file(path);
        }
    }
}

/// Each with its name, less the number and the ending.
fn files(directory: &Path) -> impl Iterator<Item = (PathBuf, String)> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file())).filter_map(|entry| {
        let name = entry.file_name().into_string().ok()?;
        let stem = name.strip_suffix(".db")?;
        Some((entry.path(), stem.rsplit_once('-').map_or(stem, |(stem, _)| stem).to_owned()))
    })
}

fn entries(bytes: &[u8]) -> impl Iterator<Item = (&[u8], f64)> {
    let number = |at: usize| Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?) as usize);
    let (used, mut at) = (number(0).unwrap_or(0), 8);
    std::iter::from_fn(move || {
        let length = number(at).filter(|length| *length > 0 && at < used)?;
        let value_at = at + (4 + length) / 8 * 8 + 8;
        let entry = (bytes.get(at + 4..at + 4 + length)?, f64::from_ne_bytes(*bytes.get(value_at..)?.first_chunk()?));
        at = value_at + 8;
        Some(entry)
    })
}

impl AppMetrics {
    pub fn read(directory: &Path) -> Self {
        let mut found: Vec<_> = files(directory).collect();
        let born = |path: &Path| path.metadata().and_then(|file| file.created().or_else(|_| file.modified())).ok();
        found.sort_by_cached_key(|(path, _)| std::cmp::Reverse(born(path).unwrap_or(SystemTime::UNIX_EPOCH)));
        let (mut metrics, mut seen) = (Self::default(), BTreeSet::new());
        for (path, name) in found {
            // Counts add up across a pool's runners, but only its newest runner's gauges are of the present.
            if name.starts_with("gauge_") && !seen.insert(name.clone()) {
                continue;
            }
            let mut bytes = Vec::new();
            _ = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
            entries(&bytes).for_each(|(key, value)| _ = metrics.add(&name, key, value));
        }
        metrics
    }

    fn add(&mut self, file: &str, key: &[u8], value: f64) -> Option<()> {
        let (kind, rest) = file.split_once('_')?;
        let (mode, process) = rest.split_once('_').filter(|_| kind == "gauge").unwrap_or_default();
        let (family, name, names, values): (String, String, Vec<String>, Vec<Value>) =
            serde_json::from_slice(key).ok()?;
        let is_name = |name: &String| {
            name.starts_with(|c: char| !c.is_ascii_digit())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "_:".contains(c))
        };
        if !["counter", "gauge", "histogram", "summary"].contains(&kind)
            || ![&family, &name].into_iter().chain(&names).all(is_name)
        {
            return None;
        }
        let text = |value: Value| match value {
            Value::String(text) => text,
            Value::Null => String::new(),
            other => other.to_string(),
        };
        let mut labels: BTreeMap<_, _> = names.into_iter().zip(values.into_iter().map(text)).collect();
        labels.extend(matches!(mode, "all" | "liveall").then(|| ("pid".into(), process.into())));
        let bound = labels.remove("le").map(|le| Bound((le.parse().unwrap_or(f64::MAX) * 1e9) as i128, le));
        let family = self.0.entry(family).or_insert_with(|| Family { kind: kind.into(), samples: BTreeMap::new() });
        let merge = |sum: &mut f64| match mode {
            "min" => *sum = sum.min(value),
            "max" => *sum = sum.max(value),
            _ => *sum += value,
        };
        family.samples.entry((labels.into_iter().collect(), name, bound)).and_modify(merge).or_insert(value);
        Some(())
    }

    /// Adds them to Posse's own page. In a family that both have, Posse's counts stand, since they cover every kind of
    /// worker and every ending. The app then adds only the zeros with which it announces workers that have not run.
    pub fn added_to(mut self, ours: &str) -> String {
        let mut page = String::new();
        for block in ours.split("# HELP ").skip(1) {
            page.extend(["# HELP ", block]);
            let name = block.split(' ').next().unwrap_or_default();
            ["_sum", "_count", "_bucket"].iter().for_each(|part| _ = self.0.remove(&format!("{name}{part}")));
            if let Some(mut family) = self.0.remove(name) {
                let counted = block.lines().filter_map(|line| line.split_once("worker=\"")?.1.split('"').next());
                let run = family
                    .samples
                    .iter()
                    .filter(|(_, value)| **value != 0.0)
                    .filter_map(|((labels, ..), _)| worker(labels));
                let known: BTreeSet<_> = counted.chain(run).map(str::to_owned).collect();
                family.samples.retain(|(labels, ..), _| worker(labels).is_some_and(|worker| !known.contains(worker)));
                family.write(&mut page);
            }
        }
        for (name, family) in self.0 {
            _ = writeln!(page, "# HELP {name} The app's own.\n# TYPE {name} {}", family.kind);
            family.write(&mut page);
        }
        page
    }
}

fn worker(labels: &Labels) -> Option<&str> {
    labels.iter().find(|(name, _)| name == "worker").map(|(_, value)| value.as_str())
}

impl Family {
    fn write(&self, page: &mut String) {
        for ((labels, name, bound), value) in &self.samples {
            let pairs =
                labels.iter().map(|(name, value)| (name.as_str(), value)).chain(bound.iter().map(|le| ("le", &le.1)));
            let escaped = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let labels = Vec::from_iter(pairs.map(|(name, value)| format!("{name}=\"{}\"", escaped(value)))).join(",");
            let value = value.to_string().replace("inf", if *value > 0.0 { "+Inf" } else { "Inf" });
            _ = match labels.is_empty() {
                true => writeln!(page, "{name} {value}"),
                false => writeln!(page, "{name}{{{labels}}} {value}"),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_shared_family_gets_only_the_zeros_of_workers_that_have_not_run() {
        let mut metrics = AppMetrics::default();
        for (family, worker, value) in
            [("runs_total", "Ran", 1.0), ("runs_total", "Idle", 0.0), ("own_total", "a\\\"", 2.0)]
        {
            let key = format!(r#"["{family}","{family}",["worker"],["{worker}"]]"#);
            ["counter_sidekiq_0", "counter_sidekiq_1"]
                .iter()
                .for_each(|file| _ = metrics.add(file, key.as_bytes(), value));
        }
        let ours = "# HELP runs_total Runs.\n# TYPE runs_total counter\nruns_total{worker=\"Ran\"} 2\n";
        let theirs = "# HELP own_total The app's own.\n# TYPE own_total counter\nown_total{worker=\"a\\\"\"} 4\n";
        assert_eq!(metrics.added_to(ours), format!("{ours}runs_total{{worker=\"Idle\"}} 0\n{theirs}"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), ..ProptestConfig::default() })]

        #[test]
        fn a_file_that_is_cut_anywhere_gives_its_first_entries(written in vec(("[a-z]{1,20}", 0.0..9.0f64), 0..6), cut in 0..200usize) {
            let mut bytes = vec![0xFF, 0xFF, 0xFF, 0x7F, 0, 0, 0, 0];
            for (key, value) in &written {
                bytes.extend((key.len() as u32).to_ne_bytes().into_iter().chain(key.bytes()));
                bytes.extend(std::iter::repeat_n(b' ', 8 - bytes.len() % 8).chain(value.to_ne_bytes()));
            }
            let read = |bytes| Vec::from_iter(entries(bytes).map(|(key, value)| (String::from_utf8_lossy(key).into_owned(), value)));
            prop_assert_eq!(&read(&bytes), &written);
            prop_assert!(written.starts_with(&read(&bytes[..cut.min(bytes.len())])));
        }
    }
}
