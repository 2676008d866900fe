//! The settings file, routing, `check` and `routes`.

use std::collections::BTreeMap;
use std::fs;

use crate::support::*;

fn check(world: &World, arguments: &[&str]) -> Value {
    let mut command = world.command(POSSE);
    serde_json::from_str(&Finished::of(command.args(["check", "--json"]).args(arguments).env("N", "7"), b"").ok())
        .unwrap()
}

/// A setting's value and source.
fn setting<'a>(check: &'a Value, name: &str) -> [&'a str; 2] {
    let found = check["settings"].as_array().unwrap().iter().find(|setting| setting["name"] == name).unwrap();
    ["value", "source"].map(|key| found[key].as_str().unwrap())
}

#[test]
fn gitlabs_templates_load_as_they_are_and_with_our_lines_uncommented() {
    for name in ["gitlab-16.11.rb", "gitlab-19.3.rb"] {
        let Some(path) = gitlab_file(name) else { return };
        let world = World::new();
        let untouched = check(&world, &["--config", &path]);
        assert_eq!((setting(&untouched, "environment")[0], &untouched["warnings"]), ("production", &json!([])));

        world.write(name, fs::read_to_string(path).unwrap().replace("\n# sidekiq[", "\nsidekiq["));
        let uncommented = check(&world, &["--config", name]);
        assert_eq!(setting(&uncommented, "shutdown_timeout")[0], "4s");
        assert!(!uncommented["warnings"].to_string().contains("not a setting"), "{}", uncommented["warnings"]);
    }
}

#[test]
fn the_examples_load_without_warnings() {
    let world = World::new();
    for (name, pools) in [("selectors", 3), ("negate", 2), ("routing_rules", 2)] {
        let found =
            check(&world, &["--config", &source(&format!("config/{name}.rb")), "--catalog", &source("all_queues.yml")]);
        assert_eq!(found["groups"].as_array().unwrap().len(), pools);
        // Leaving queues to another host is the point of negation.
        assert_eq!(found["warnings"].as_array().unwrap().len(), if name == "negate" { 2 } else { 0 }, "{found:#}");
    }
}

#[test]
fn gitlabs_documented_rules_route_its_workers_and_a_daemon_runs_them() {
    let Some(catalog) = gitlab_file("all_queues-16.6.yml") else { return };
    let world = World::new();
    world.write(
        "gitlab.rb",
        "sidekiq['routing_rules'] = [
           ['resource_boundary!=cpu&urgency=high', 'high-urgency'],
           ['feature_category=database,gitaly,global_search&urgency=throttled', 'throttled'],
           ['has_external_dependencies=true|feature_category=hooks|tags=network', 'network-intensive'],
           ['feature_category=importers', nil],
           ['*', 'default']
         ]
         sidekiq['queue_groups'] = ['high-urgency', 'throttled', 'network-intensive', 'default,mailers']",
    );
    let settings = ["--config", "gitlab.rb", "--catalog", &catalog];
    let routes: BTreeMap<String, String> =
        serde_json::from_str(&world.posse(&[&["routes", "--json"], &settings[..]].concat()).ok()).unwrap();
    let _daemon = world.run(&settings);
    for (pool, (queue, count)) in
        [("high-urgency", 28), ("throttled", 6), ("network-intensive", 76), ("default", 275)].into_iter().enumerate()
    {
        let classes: Vec<_> = routes.iter().filter(|(_, routed)| *routed == queue).map(|(class, _)| class).collect();
        assert_eq!(classes.len(), count, "{queue}");
        let class = classes.iter().find(|class| !class.contains("::") && class.ends_with("Worker")).unwrap();
        let jid = world.posse(&[&["enqueue", class], &settings[..]].concat()).ok();
        let run = &world.await_ledger("finish", pool + 1)[pool];
        assert_eq!((&run["jid"], &run["pool"]), (&json!(jid.trim()), &json!(pool.to_string())));
    }
    assert_mentions(
        &world.posse(&[&["routes"], &settings[..]].concat()).ok(),
        &["1: resource_boundary!=cpu&urgency=high", "0: high-urgency", "NONE"],
    );
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let world = World::new();
    world.write("gitlab.rb", "sidekiq['queue_groups'] = ['*'] * 4\nsidekiq['concurrency'] = 1\nsidekiq['concurrency'] = ENV['N'].to_i\nsidekiq['shutdown_timout'] = 3");
    world.write("posse.rb", "from_file 'gitlab.rb'\nposse['redis_url'] = 'redis://file'\nposse['lease'] = 5");
    let found = check(&world, &["--config", "posse.rb", "--lease", "9"]);
    assert_eq!(found["groups"].as_array().unwrap().len(), 4);
    assert_eq!(setting(&found, "concurrency"), ["7", "gitlab.rb:3"]);
    assert_eq!((setting(&found, "lease"), setting(&found, "redis")[1]), (["9s", "command line"], "$REDIS_URL"));
    assert_mentions(&found["warnings"].to_string(), &["gitlab.rb:4", "did you mean sidekiq['shutdown_timeout']?"]);
    assert_eq!(
        check(&world, &["--config", "posse.rb", "only"])["groups"],
        json!([{ "group": "only", "concurrency": 7, "queues": ["only"] }])
    );
}

#[test]
fn bad_settings_stop_everything_and_name_their_line() {
    let world = World::new();
    for (line, words) in [
        ("sidekiq['concurrency'] = 'many'", "expected a whole number"),
        ("sidekiq['concurrency'] = 5 if Socket.gethostname == 'a'", "condition"),
        ("sidekiq['routing_rules'] = [['urgency=high']]", "[query, queue]"),
        ("sidekiq['routing_rules'] = ['*', 'default']", "[query, queue]"),
        ("sidekiq['routing_rules'] = [['urgncy=high', 'a']]", "did you mean `urgency`?"),
        ("sidekiq['routing_rules'] = [['*', 'a', 'east']]", "posse['redis_shards']"),
        ("sidekiq['queue_groups'] = [“*”]", "curly quotes"),
        ("posse['leas'] = 5", "did you mean posse['lease']?"),
        ("posse['concurrency'] = 5", "did you mean sidekiq['concurrency']?"),
        ("posse['workers'] = { 'A' => { 'big_paylod' => true } }", "did you mean 'big_payload'?"),
        ("gitlab_rails['redis_queues_cluster_nodes'] = [{ 'host' => 'a' }]", "Redis Cluster"),
    ] {
        world.write("bad.rb", format!("# fine\n{line}\n"));
        for command in ["check", "run"] {
            world.posse(&[command, "--config", "bad.rb"]).refused(&["bad.rb:2", words]);
        }
    }
    world.write("bad.rb", "#".repeat(9 << 20));
    world.posse(&["check", "--config", "bad.rb"]).refused(&["limit of 8 MiB"]);
}

#[test]
fn files_read_alike_however_they_were_saved() {
    let world = World::new();
    let routes = ["clean", "BOM", "CRLF", "UTF-16", "Latin-1"].map(|form| {
        let save = |text: &str| match form {
            "BOM" => format!("\u{FEFF}{text}").into_bytes(),
            "CRLF" => text.replace('\n', "\r\n").into(),
            "UTF-16" => format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "Latin-1" => [b"# caf\xE9\n", text.as_bytes()].concat(),
            _ => text.into(),
        };
        world.write("posse.rb", save(&fs::read_to_string(source("config/routing_rules.rb")).unwrap()));
        world.write("all_queues.yml", save(&fs::read_to_string(source("all_queues.yml")).unwrap()));
        world.posse(&["routes", "--config", "posse.rb"]).ok()
    });
    assert!(routes[0].contains("urgent") && routes.iter().all(|table| *table == routes[0]), "{routes:#?}");
}

#[test]
fn check_names_each_stranded_queue_with_its_fix() {
    let world = World::new();
    world.write("all_queues.yml", "- {worker_name: PostReceive, urgency: high}\n- {worker_name: Other}");
    world.write(
        "gitlab.rb",
        "sidekiq['routing_rules'] = [['urgency=high', 'urgent'], ['*', 'default'], ['name=other', 'default']]
         sidekiq['queue_groups'] = ['default']
         sidekiq['max_concurrency'] = 20",
    );
    world.redis.tell(&["LPUSH", "queue:post_receive", "{}"]);
    let words = [
        "add urgent to a group",
        "add mailers to a group",
        "post_receive holds 1 job and",
        "posse migrate",
        "rule 3 (name=other) can never match",
        "only 2 threads",
    ];
    assert_mentions(&world.posse(&["check", "--config", "gitlab.rb"]).ok(), &words);
    assert_eq!(world.posse(&["check", "--config", "gitlab.rb", "--strict"]).code, Some(1));

    let _listener = world.run(&["post_receive", "-c", "1"]);
    world.redis.push_all(["a", "b"].map(|jid| with(act(jid, &["await go"]), json!({ "queue": "post_receive" }))));
    until("the listener to count", || !world.posse(&["check", "--config", "gitlab.rb"]).ok().contains("post_receive"));
}

#[test]
fn omnibus_keys_say_where_redis_is() {
    let world = World::new();
    for (keys, shown) in [
        ("r['socket'] = '/no/redis.sock'; r['database'] = 2", "unix:///no/redis.sock?db=2"),
        ("r['host'] = 'h'; r['port'] = '7000'; r['ssl'] = true; r['socket'] = '/no'", "rediss://h:7000/0"),
        (
            "r['sentinels'] = [{ 'host' => 's', 'port' => 1 }]; redis['master_name'] = 'm'",
            "redis://m/0 through Sentinel at s:1",
        ),
        ("r['host'] = 'h'; r['queues_instance'] = 'redis://:pw@q:1/3'", "redis://q:1/3"),
        ("r['host'] = 'h'; r['yml_override'] = { 'queues' => { 'url' => 'redis://o' } }", "redis://o:6379/0"),
    ] {
        world.write("gitlab.rb", keys.replace("r['", "gitlab_rails['redis_"));
        let flags = posse_config::Flags {
            app: posse_config::AppFlags { config: Some(world.path("gitlab.rb")), ..Default::default() },
            ..Default::default()
        };
        assert_eq!(posse_config::resolve(flags, &Default::default()).unwrap().settings.redis.to_string(), shown);
    }
}

#[test]
fn without_a_settings_file_the_rules_come_from_gitlab_yml() {
    let world = World::new();
    world.write("gitlab/config/application.rb", "");
    world.write("gitlab/app/workers/all_queues.yml", "- :worker_name: A");
    world.write(
        "gitlab/config/gitlab.yml",
        "production: &base\n  sidekiq:\n    routing_rules:\n      - ['*', 'all']\ntest:\n  <<: *base\n",
    );
    assert_eq!(world.posse(&["routes", "--json", "-r", "gitlab", "-e", "test"]).ok(), "{\n  \"A\": \"all\"\n}\n");
}

#[test]
fn a_rule_can_name_a_shard_and_a_daemon_works_one() {
    let world = World::new();
    let east = Redis::start(&world.path("east"), &[]);
    world.write("all_queues.yml", "- worker_name: Act");
    world.write(
        "posse.rb",
        format!(
            "posse['redis_shards'] = {{ east: '{}' }}\nsidekiq['routing_rules'] = [['*', 'default', 'east']]",
            east.url()
        ),
    );
    world.posse(&["enqueue", "Act", "--config", "posse.rb"]).ok();
    assert_eq!((east.size("queue:default"), world.redis.size("queue:default")), (1, 0));
    let _daemon = world.spawn(world.run_command(&["--config", "posse.rb"]).env("SIDEKIQ_SHARD_NAME", "east")).ready();
    world.await_ledger("finish", 1);
}

#[test]
fn passwords_are_never_shown() {
    let port = free_port().to_string();
    let world = World::with_redis(&["--port", &port, "--user", "app", "on", ">hunter2", "~*", "&*", "+@all"]);
    let url = format!("redis://app:hunter2@127.0.0.1:{port}");
    world.write("gitlab.rb", format!("posse['redis_url'] = '{url}'\ngitlab_rails['env'] = {{ 'TOKEN' => 'hunter2' }}"));
    world.push(act("job", &["env TOKEN"]));
    let daemon = world.run(&["--config", "gitlab.rb", "--redis-url", &url, "--log-level", "debug"]);
    assert_eq!(world.await_ledger("env", 1)[0]["value"], "hunter2");
    assert_mentions(&world.redis.ask::<String>(&["CLIENT", "LIST"]), &["user=app"]);

    daemon.await_line("JID-job: done");
    let titles = world.processes().into_iter().map(|pid| fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap());
    let mut shown: Vec<_> = titles.chain([daemon.text()]).collect();
    world.write("broken.rb", "gitlab_rails['redis_password'] = 'hunter2' 'x' hunter2");
    let (wrong, malformed) = (url.replace("hunter2", "hunter22"), url.replace("127", "[127"));
    for arguments in [
        ["check", "--config", "gitlab.rb"],
        ["check", "--config", "broken.rb"],
        ["check", "--redis-url", &wrong],
        ["check", "--redis-url", &malformed],
    ] {
        shown.push(format!("{:?}", world.posse(&arguments)));
    }
    assert!(shown.iter().all(|text| !text.contains("hunter2")), "{shown:#?}");
}
