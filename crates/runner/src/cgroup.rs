//! How much more memory this process's control group allows.

use std::fs;
use std::path::{Path, PathBuf};

/// Under version 1, a group with no limit shows a number near `i64::MAX`.
const UNLIMITED: u64 = 1 << 62;

/// The names of the files and figures in one version of the kernel's interface.
struct Version {
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The lines of `memory.stat` that count the page cache, which the kernel reclaims before it kills anything.
    caches: [&'static str; 2],
}

const V1: Version = Version {
    mount: "sys/fs/cgroup/memory",
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    caches: ["total_active_file", "total_inactive_file"],
};

const V2: Version = Version {
    mount: "sys/fs/cgroup",
    limit: "memory.max",
    usage: "memory.current",
    caches: ["active_file", "inactive_file"],
};

pub struct Cgroup {
    version: &'static Version,
    /// The group's own directory and those of its ancestors, since the limit of each applies.
    directories: Vec<PathBuf>,
}

impl Cgroup {
    pub fn find() -> Self {
        Self::under(Path::new("/"))
    }

    fn under(root: &Path) -> Self {
        let memberships = fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
        let path_in = |controller: &str| {
            memberships.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
                controllers.split(',').any(|name| name == controller).then(|| Path::new(path.trim_start_matches('/')))
            })
        };
        let (version, path) = match path_in("memory") {
            Some(path) => (&V1, path),
            None => (&V2, path_in("").unwrap_or(Path::new(""))),
        };
        // A container may see only its own group, at the mount point, under a path that is the host's.
        let directories = path.ancestors().map(|path| root.join(version.mount).join(path));
        Self { version, directories: directories.filter(|directory| directory.join(version.limit).exists()).collect() }
    }

    /// The bytes that are left under the tightest limit. `None` if there is no limit.
    pub fn headroom(&self) -> Option<u64> {
        self.directories.iter().filter_map(|directory| self.headroom_in(directory)).min()
    }

    fn headroom_in(&self, directory: &Path) -> Option<u64> {
        let read = |name: &str| fs::read_to_string(directory.join(name)).ok();
        let limit = read(self.version.limit)?.trim().parse().ok().filter(|limit| *limit < UNLIMITED)?;
        let usage: u64 = read(self.version.usage)?.trim().parse().ok()?;
        let stat = read("memory.stat").unwrap_or_default();
        let figures = stat.lines().filter_map(|line| line.split_once(' '));
        let caches = figures.filter(|(name, _)| self.version.caches.contains(name));
        let cached: u64 = caches.filter_map(|(_, bytes)| bytes.parse::<u64>().ok()).sum();
        Some(u64::saturating_sub(limit, usage.saturating_sub(cached)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headroom(memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let groups = files.iter().map(|(name, text)| (format!("sys/fs/cgroup/{name}"), *text));
        for (name, text) in groups.chain([("proc/self/cgroup".into(), memberships)]) {
            fs::create_dir_all(root.path().join(&name).parent().unwrap()).unwrap();
            fs::write(root.path().join(name), text).unwrap();
        }
        Cgroup::under(root.path()).headroom()
    }

    #[test]
    fn the_tightest_limit_above_the_process_counts_and_the_page_cache_does_not() {
        let files = [
            ("a/b/c/memory.max", "max\n"),
            ("a/b/c/memory.current", "100\n"),
            ("a/b/memory.max", "900\n"),
            ("a/b/memory.current", "100\n"),
            ("a/memory.max", "1000\n"),
            ("a/memory.current", "900\n"),
            ("a/memory.stat", "anon 600\nactive_file 100\ninactive_file 200\n"),
        ];
        assert_eq!([headroom("0::/a/b/c\n", &files), headroom("0::/other\n", &files)], [Some(400), None]);
    }

    #[test]
    fn version_1_is_read_too_and_a_container_finds_its_group_at_the_mount_point() {
        let memberships = "5:cpu,cpuacct:/\n4:memory:/docker/1f\n0::/\n";
        let with_limit = |limit| {
            let stat = ("memory/memory.stat", "inactive_file 1\ntotal_inactive_file 50\n");
            headroom(
                memberships,
                &[("memory/memory.limit_in_bytes", limit), ("memory/memory.usage_in_bytes", "300"), stat],
            )
        };
        assert_eq!(["1000", "200", "9223372036854771712"].map(with_limit), [Some(750), Some(0), None]);
    }
}
