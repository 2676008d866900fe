//! Catalogues, queries and the flags of sidekiq-cluster.

use std::fs;

use posse_catalog::{Catalog, Query};
use sha2::{Digest, Sha256};

use crate::support::*;

#[test]
fn selectors_agree_with_gitlabs_own_matcher() {
    let Some(cases) = gitlab_file("selectors.jsonl") else { return };
    let (world, cases) = (World::new(), json_lines(cases.as_ref()));
    assert_eq!(cases.len(), 81);
    for case in cases {
        let (path, query) = (gitlab_file(case["catalog"].as_str().unwrap()).unwrap(), case["query"].as_str().unwrap());
        let names = match case["count"].as_u64().unwrap() {
            // The daemon refuses a group that is empty, so only the library can give that answer.
            0 => {
                let query: Query = query.parse().unwrap();
                let catalog = Catalog::load(&[path.into()], &mut Vec::new()).unwrap();
                catalog
                    .entries()
                    .iter()
                    .filter(|entry| query.matches(entry))
                    .map(|entry| format!("{}\n", entry.name))
                    .collect()
            }
            _ => world.posse(&["run", "--list-queues", "--queue-selector", query, "--catalog", &path]).ok(),
        };
        let sha256: String = Sha256::digest(&names).iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(
            (json!(names.lines().count()), json!(sha256)),
            (case["count"].clone(), case["sha256"].clone()),
            "{case}"
        );
    }
}

#[test]
fn real_catalogues_load() {
    for version in ["11.8", "16.6", "19.3"] {
        let Some(path) = gitlab_file(&format!("all_queues-{version}.yml")) else { return };
        let entries = fs::read_to_string(&path).unwrap().lines().filter(|line| line.starts_with("- ")).count();
        assert_eq!(Catalog::load(&[path.into()], &mut Vec::new()).unwrap().entries().len(), entries);
    }
}

#[test]
fn the_editions_of_gitlab_are_read_together() {
    let world = World::new();
    for (edition, queue) in [(".", "foss"), ("ee", "ee"), ("jh", "jh")] {
        world.write(&format!("gitlab/{edition}/app/workers/all_queues.yml"), format!("- :name: {queue}\n"));
    }
    world.write("gitlab/ee/app/models/license.rb", "");
    for (variable, queues) in [("NONE", "ee\nfoss\njh\n"), ("EE_ONLY", "ee\nfoss\n"), ("FOSS_ONLY", "foss\n")] {
        let arguments = ["run", "-r", "gitlab", "--list-queues", "--negate", "default,mailers"];
        assert_eq!(Finished::of(world.command(POSSE).args(arguments).env(variable, "1"), b"").ok(), queues);
    }
}

#[test]
fn a_link_named_sidekiq_cluster_takes_upstreams_flags_and_prints_its_output() {
    let world = World::new();
    std::os::unix::fs::symlink(POSSE, world.path("sidekiq-cluster")).unwrap();
    world.write("all_queues.yml", "- cron:b\n- cron:a\n");
    let cluster = |line: &str| Finished::of(world.command(world.path("sidekiq-cluster")).args(line.split(' ')), b"");
    assert_eq!(
        cluster("foo,foo,bar -c4 --dry -e production -r /srv/gitlab -P pid -i 5").ok(),
        "bundle exec sidekiq -c4 -eproduction -t25 -gqueues:foo\\ \\(2\\),bar -r/srv/gitlab -qfoo,2 -qbar,1\n"
    );
    assert_mentions(
        &cluster("-d a,b a,b,c,d,e -m 4 --min-conc=2 --timeout 7").ok(),
        &["-c3 -edevelopment -t7", "-c4 "],
    );
    assert_eq!(cluster("z,cron,z a --list-queues").ok(), "cron\ncron:a\ncron:b\nz\nz\na\n");
    cluster("-d --list-queues a").refused(&["The --dryrun and --list-queues options are mutually exclusive"]);
    cluster("-d a\nb").refused(&["The queue arguments cannot contain newlines"]);
    cluster("-d -n *").refused(&["No queues found, you must select at least one queue"]);
    cluster("-d --queue-selector name=a&urgncy=high").refused(&["column 8", "did you mean `urgency`?", "^^^^^^"]);
}

#[test]
fn a_fault_in_a_catalogue_names_the_file_and_line() {
    let world = World::new();
    world.write("queues.yml", "- name: a\n  idempotent: perhaps\n");
    world.posse(&["run", "*", "--catalog", "queues.yml"]).refused(&["queues.yml", "line 2", "true or false"]);
}
