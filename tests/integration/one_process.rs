//! The app sees one Sidekiq process that is restarted now and then, whatever replaces its runner.

use crate::support::*;

/// Notes each hook. `startup` and `shutdown` are more Ruby for those hooks.
fn hooks(startup: &str, shutdown: &str) -> String {
    format!(
        "Sidekiq.configure_server do |config|
           config.on(:startup) {{ {startup}; Ledger.note('hook', name: 'startup') }}
           config.on(:shutdown) {{ sleep 0.3; {shutdown}; Ledger.note('hook', name: 'shutdown') }}
         end"
    )
}

fn fired(world: &World) -> String {
    Vec::from_iter(world.ledger("hook").iter().map(|hook| hook["name"].as_str().unwrap())).join(" ")
}

fn reload(daemon: &Daemon, nth: usize) {
    daemon.signal(Signal::HUP);
    daemon.await_nth(nth, "the restart is complete");
}

#[test]
fn start_up_hooks_wait_for_the_shutdown_hooks_before_them_and_long_jobs_go_on() {
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        // A port that the shutdown hook closes is in nobody's way.
        let listen = format!("Thread.new {{ sleep 0.2; $port = TCPServer.new('127.0.0.1', {}) }}", free_port());
        world.write(
            "initializer.rb",
            hooks(&format!("File.write('ready', ''); {listen}"), "File.delete('ready'); $port&.close"),
        );
        world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'timeout' => 0.2 } }");
        world.push(act("first", &["await go"]));
        let mut daemon = world.run(&["default", "--config", "posse.rb", "-t", "1"]);
        world.await_ledger("start", 1);
        reload(&daemon, 1);

        world.redis.push_all([
            act("second", &["await go"]),
            with(job_of("Chatty", "late", &["sleep 60"]), json!({ "retry": false })),
        ]);
        daemon.await_nth(3, "runner ready");
        assert_eq!(fired(&world), "startup shutdown startup shutdown startup");
        assert!(world.path("ready").exists());
        world.write("go", "");
        world.await_ledger("finish", 2);
        daemon.stop();
        // The time limit may come before the job's first line has run, so its start is read from the log.
        let starts = daemon.lines().into_iter().filter(|line| line["job_status"] == "start");
        let mut started = Vec::from_iter(starts.map(|line| line["jid"].as_str().unwrap().to_owned()));
        started.sort();
        assert_eq!(started, ["first", "late", "second"]);
        assert_eq!(daemon.await_line("starts a new runner, because stopping this job")["jid"], "late");
    }
}

#[test]
fn an_app_that_cannot_run_twice_is_replaced_in_sequence() {
    let listen = |port: u16| format!("$port = TCPServer.new('127.0.0.1', {port})");
    let apps: [fn(String) -> String; 6] = [
        |listen| hooks(&listen, ""),
        |listen| hooks(&format!("Thread.new {{ sleep 0.3; {listen} }}"), ""),
        |listen| hooks(&format!("fork {{ {listen}; sleep }}"), ""),
        |listen| format!("{listen}\n{}", hooks("", "")),
        |_| format!("($lock = File.open('app.lock', 'w')).flock(File::LOCK_EX)\n{}", hooks("", "")),
        |_| {
            let check =
                "abort 'already running' if File.exist?('pid') && File.exist?(\"/proc/#{File.read('pid')}/cwd\")";
            format!("{check}; File.write('pid', $$)\n{}", hooks("", ""))
        },
    ];
    for (number, app) in apps.into_iter().enumerate() {
        let (world, port) = (World::new(), free_port());
        world.expect_errors(&[KILLED, "already running", FAILED]);
        world.write("initializer.rb", app(listen(port)));
        world.write("posse.rb", "posse['max_rss'] = 150");
        let mut daemon = world.run(&["default", "--config", "posse.rb", "-t", "1"]);
        let answers = || until("the port", || number > 3 || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        answers();

        // A job that outlasts the timeout is handed back, as at any stop, and runs again.
        world.push(act("long", &["once ensure"]));
        until("the job to be under way", || world.path("long.once").exists());
        let old = daemon.runner();
        reload(&daemon, 1);
        assert!(!is_alive(old), "app {number}");
        daemon.await_line("replaced in sequence");
        world.await_ledger("finish", 1);
        answers();

        for (count, step) in [(2, "once kill"), (3, "leak 200")] {
            world.push(act(&count.to_string(), &[step]));
            world.await_ledger("finish", count);
            daemon.await_nth(count + 1, "runner ready");
            answers();
        }
        daemon.stop();
        assert_eq!(fired(&world), "startup shutdown startup startup shutdown startup shutdown", "app {number}");
    }
}

#[test]
fn the_setting_forces_either_way() {
    for (how, overlaps) in [("overlap", true), ("sequence", false)] {
        let world = World::new();
        world.write("initializer.rb", if overlaps { "$port = TCPServer.new('127.0.0.1', 0)" } else { "" });
        world.push(act("long", &["await never"]));
        let daemon = world.run(&["default", "--replace", how, "-t", "1"]);
        let old = pid_in(&world.await_ledger("start", 1)[0]["pid"]);
        reload(&daemon, 1);
        assert_eq!(is_alive(old), overlaps, "{how}");
    }
}

#[test]
fn a_second_copy_that_would_pass_the_cgroups_memory_limit_waits_for_the_first_to_end() {
    for (preload, spare_mib, copies) in [("", 1000, 2), ("", 30, 1), ("--preload", 30, 1)] {
        let world = World::new();
        // These stand for the files of both versions of the kernel's interface.
        for (limit, usage) in
            [("memory.max", "memory.current"), ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes")]
        {
            world.write(&format!("cgroup/{limit}"), ((2000u64 + spare_mib) << 20).to_string());
            world.write(&format!("cgroup/{usage}"), (2000u64 << 20).to_string());
        }
        let in_cgroup = |words: &[&str]| {
            let mut command = world.command("unshare");
            command.args(["-rm", "sh", "-c", "mount --bind cgroup /sys/fs/cgroup && exec \"$@\"", "sh"]).args(words);
            command
        };
        if Finished::of(&mut in_cgroup(&["true"]), b"").code != Some(0) {
            return skip("no mount namespace can be made");
        }
        world.write(
            "initializer.rb",
            "$ballast = 'x' * (60 << 20)
             File.write('copies', \"#{$$}\\n\", mode: 'a')
             Ledger.note('load', copies: File.readlines('copies').count { |pid| File.exist?(\"/proc/#{pid.to_i}/cwd\") })",
        );
        world.write("posse.rb", "posse['workers'] = { 'Chatty' => { 'timeout' => 0.2 } }");
        let app = source("tests/apps/act.rb");
        let run = [POSSE, "run", "default", "-r", &app, "--config", "posse.rb", preload];
        let mut daemon =
            world.spawn(&mut in_cgroup(&Vec::from_iter(run.into_iter().filter(|word| !word.is_empty())))).ready();
        reload(&daemon, 1);
        until("the old pool to go", || !is_alive(pid_in(&world.ledger("load")[0]["pid"])));
        world.push(with(job_of("Chatty", "late", &["sleep 60"]), json!({ "retry": false })));
        daemon.await_nth(3, "runner ready");
        daemon.stop();

        // A fork is no load, and needs too little memory to wait.
        let loads = Vec::from_iter(world.ledger("load").iter().map(|load| load["copies"].as_u64().unwrap()));
        assert_eq!(loads, [1, copies, copies][..if preload.is_empty() { 3 } else { 2 }], "{preload} {spare_mib}");
        assert_eq!(daemon.saying("its cgroup has only 30 MiB left").len(), if copies == 1 { 2 } else { 0 });
    }
}

#[test]
fn hooks_that_never_end_hold_up_a_reload_only_for_the_timeout() {
    let world = World::new();
    world.write("initializer.rb", hooks("", "sleep"));
    world.push(act("long", &["once ensure"]));
    let daemon = world.run(&["default", "-t", "1"]);
    until("the job to be under way", || world.path("long.once").exists());
    reload(&daemon, 1);
    daemon.await_line("hooks have run out of time");
    world.await_ledger("finish", 1);
}

#[test]
fn reloads_beside_long_jobs_keep_to_the_bound_on_copies() {
    let world = World::new();
    let daemon = world.run(&["default", "-t", "1"]);
    let mut runners = Vec::new();
    for round in 1..=3 {
        world.push(act(&round.to_string(), &["await go"]));
        runners.push(pid_in(&world.await_ledger("start", round)[round - 1]["pid"]));
        reload(&daemon, round);
    }
    assert_eq!(Vec::from_iter(runners.into_iter().map(is_alive)), [false, true, true]);
    daemon.await_line("--max-app-copies is reached");
    world.write("go", "");
    world.await_ledger("finish", 3);
}

#[test]
fn exit_hooks_get_the_rest_of_the_timeout() {
    let world = World::new();
    world.write("initializer.rb", "at_exit { sleep 6; Ledger.note('flushed') } if Sidekiq.server?");
    world.run(&["default"]).stop();
    assert_eq!(world.ledger("flushed").len(), 1);
}

#[test]
fn capsules_are_threads_of_one_runner_and_a_hook_can_add_one() {
    let added = "if config.respond_to?(:capsule)
                   config.capsule('pod') { |capsule| capsule.queues = %w[pod default]; capsule.concurrency = 1 }
                 else
                   config.options[:queues].unshift('pod')
                 end";
    for (ruby, major) in sidekiqs() {
        for arguments in [&[][..], &["default"], &["default", "--preload"]] {
            let world = World::on(&ruby);
            let capsule = "class Act; def do_capsule = Ledger.note('capsule', jid: Thread.current[:sidekiq_capsule]&.name.to_s); end";
            world.write("initializer.rb", format!("{capsule}\n{}", hooks(added, "")));
            let serial =
                |jid: usize| with(act(&jid.to_string(), &["capsule", "sleep 0.02"]), json!({ "queue": "pod" }));
            world.redis.push_all((0..8).map(serial));
            let _daemon = world.run(arguments);
            let (finishes, starts) = (world.await_ledger("finish", 8), world.ledger("start"));
            assert_eq!((fired(&world), world.redis.live_processes()), ("startup".into(), 1));
            if major >= 7 {
                assert_eq!(world.jids("capsule"), ["pod"; 8]);
                let at = |entry: &Value| entry["at"].as_f64().unwrap();
                assert!(finishes.iter().zip(&starts[1..]).all(|(finish, next)| at(finish) <= at(next)));
            }
        }
    }
}

#[test]
fn a_runner_that_comes_back_with_other_queues_gets_a_new_pool() {
    let world = World::new();
    world.expect_errors(&[KILLED]);
    world.write("initializer.rb", hooks("config.options[:queues] << File.read('queue')", ""));
    world.write("queue", "old");
    let daemon = world.run(&["default"]);
    world.write("queue", "new");
    world.push(with(act("job", &[]), json!({ "queue": "new" })));
    signal(daemon.runner(), Signal::KILL);
    world.await_ledger("finish", 1);
}

#[test]
fn a_job_finds_its_own_process_and_thread_as_under_sidekiq() {
    const LOOK: &str = r#"require "sidekiq/api"
        class Act
          def do_look
            launcher, tid = Sidekiq::CLI.instance.launcher, Thread.current["sidekiq_tid"]
            sleep 0.1 until Sidekiq::Workers.new.any? { |_process, thread, _work| thread == tid }
            state = Sidekiq::Processor.const_get(Sidekiq::Processor.constants.grep(/\AWORK(ER)?_STATE\z/).first)
            workers = (launcher.respond_to?(:managers) ? launcher.managers.first : launcher.manager).workers
            Ledger.note("look", seen: [Sidekiq::ProcessSet.new.count { |process| process["pid"] == Process.pid }, state.dup.keys == [tid],
                                       workers.size, workers.select(&:job).map(&:thread) == [Thread.current], $0[/\Asidekiq \d.* of 3 busy/].nil?])
          end
        end"#;
    for (ruby, _) in sidekiqs() {
        let [theirs, ours] = [(); 2].map(|()| World::on(&ruby));
        for world in [&theirs, &ours] {
            world.write("initializer.rb", LOOK);
            world.push(act("job", if std::ptr::eq(world, &ours) { &["once kill", "look"] } else { &["look"] }));
        }
        ours.expect_errors(&[KILLED]);
        let _servers = [theirs.sidekiq(&["-c", "3"]), ours.spawn(&mut ours.run_command(&["-c", "3"]))];
        let seen = [&theirs, &ours].map(|world| world.await_ledger("look", 1)[0]["seen"].clone());
        assert_eq!(seen, [(); 2].map(|()| json!([1, true, 3, true, false])));
    }
}

#[test]
fn the_app_or_a_signal_to_its_process_quiets_the_pool_and_a_term_then_restarts_it() {
    for (ruby, _) in sidekiqs() {
        for quiet in ["Sidekiq::CLI.instance.launcher.quiet", "Process.kill('TSTP', $$); do_await('go')"] {
            let world = World::on(&ruby);
            let hook = "Sidekiq.configure_server { |config| config.on(:quiet) { Ledger.note('quiet') } }";
            world.write("initializer.rb", format!("class Act; def do_hush = ({quiet}); end\n{hook}"));
            world.redis.push_all([act("hush", &["hush"]), act("later", &[])]);
            let daemon = world.run(&["default", "-c", "1"]);
            let quieted = daemon.runner();
            daemon.await_line("pool 0 is quiet");
            world.write("go", "");
            world.await_ledger("finish", 1);
            world.await_ledger("quiet", 1);
            world.redis.await_size("queue:default", 1);

            signal(quieted, Signal::TERM);
            let later = &world.await_ledger("finish", 2)[1];
            assert!(later["jid"] == "later" && later["pid"] != quieted);
        }
    }
}
