//! What `posse check` prints.

use std::io::{self, Write};

use posse_catalog::text::printable;
use posse_catalog::{Group, QueueName};
use posse_config::{Concurrency, Origin, Recurring, Settings};
use posse_job::Timestamp;
use posse_pool::trial::Findings;
use serde_json::{Value, json};

use crate::terminal::{Style, paint, section, table};

pub struct Report {
    pub settings: Settings,
    pub origins: Vec<Origin>,
    pub groups: Vec<Group>,
    /// Empty unless the app was loaded.
    pub pools: Vec<Findings>,
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

impl Report {
    pub fn to_json(&self) -> Value {
        let group = |group: &Group| json!({ "group": group.source, "concurrency": self.threads(group), "queues": group.queues });
        let recurring =
            |job: &Recurring| json!({ "name": job.name, "class": job.class, "cron": job.cron, "next": next_runs(job) });
        json!({
            "settings": self.origins,
            "groups": Value::from_iter(self.groups.iter().map(group)),
            "schedule": Value::from_iter(self.settings.schedule.iter().map(recurring)),
            "pools": self.pools,
            "errors": self.faults,
            "warnings": self.warnings,
            "notes": self.notes,
        })
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        for fault in &self.faults {
            writeln!(out, "{}: {}", paint(Style::Red, "error"), printable(fault))?;
        }
        for warning in &self.warnings {
            writeln!(out, "{}: {}", paint(Style::Yellow, "warning"), printable(warning))?;
        }
        if self.faults.is_empty() && self.warnings.is_empty() {
            writeln!(out, "No problems found.")?;
        }
        writeln!(out)?;

        let (usual, set): (Vec<_>, Vec<_>) = self.origins.iter().partition(|origin| origin.source == "default");
        let row = |origin: &Origin| [origin.name.clone(), self.meaning(origin), origin.source.clone()];
        section(out, ["SETTING", "VALUE", "FROM"], set.into_iter().map(row))?;
        if self.pools.is_empty() {
            let rows = self.groups.iter().enumerate().map(|(number, group)| self.group_row(number, group));
            table(out, [">POOL", "GROUP", ">THREADS", "QUEUES"], rows)?;
            writeln!(out)?;
        }
        section(out, [">POOL", "CAPSULE", ">THREADS", "QUEUES"], self.pools.iter().flat_map(capsule_rows))?;
        section(out, ["RECURRING", "CLASS", "CRON", "NEXT RUNS"], self.settings.schedule.iter().map(recurring_row))?;
        section(out, ["NOT SET", "VALUE", "FROM"], usual.into_iter().map(row))?;
        self.notes.iter().try_for_each(|note| writeln!(out, "note: {}", printable(note)))
    }

    fn threads(&self, group: &Group) -> u32 {
        self.settings.concurrency.threads(group.queues.len())
    }

    fn group_row(&self, number: usize, group: &Group) -> [String; 4] {
        let queues = group.tag().replacen("queues:", "", 1);
        [number.to_string(), group.source.clone(), self.threads(group).to_string(), queues]
    }

    /// A setting's value with its unit, or what applies in place of one.
    fn meaning(&self, Origin { name, value, source }: &Origin) -> String {
        let is_unset = value == "none" && source == "default";
        let words = match (name.as_str(), self.settings.concurrency) {
            ("max_job_size" | "max_rss", _) if !is_unset => return format!("{value} MiB"),
            _ if !is_unset => value,
            ("min_concurrency", Concurrency::Auto { min, .. }) => return min.to_string(),
            ("max_concurrency", Concurrency::Auto { max, .. }) => return max.to_string(),
            ("concurrency", _) => "sidekiq.yml's, else 20",
            ("shutdown_timeout", _) => "sidekiq.yml's, else 25s",
            ("queue_groups", _) => "the app's own queues",
            ("sidekiq_config", _) => "config/sidekiq.yml, if it exists",
            ("log_directory" | "log_file", _) => "standard output",
            ("tag", _) => "the app's own",
            ("min_concurrency" | "max_concurrency" | "job_timeout" | "max_rss", _) => "no limit",
            (name, _) if name.starts_with("memory_killer") => "no limit",
            (name, _) if name.ends_with("_address") || name == "embedded_redis" => "off",
            _ => "not set",
        };
        words.to_owned()
    }
}

fn capsule_rows(pool: &Findings) -> impl Iterator<Item = [String; 4]> {
    let weighted = |(queue, weight): &(QueueName, u32)| match weight {
        0 | 1 => queue.to_string(),
        _ => format!("{queue} ({weight})"),
    };
    pool.capsules.iter().map(move |capsule| {
        let queues = Vec::from_iter(capsule.queues.iter().map(weighted)).join(", ");
        [pool.pool.to_string(), capsule.name.clone(), capsule.concurrency.to_string(), queues]
    })
}

fn recurring_row(job: &Recurring) -> [String; 4] {
    [job.name.clone(), job.class.clone(), job.cron.to_string(), next_runs(job).join("  ")]
}

fn next_runs(job: &Recurring) -> Vec<String> {
    let ticks = std::iter::successors(job.cron.after(Timestamp::now()), |tick| job.cron.after(*tick));
    ticks.take(3).map(|tick| job.cron.show(tick)).collect()
}
