//! The processes that jobs start or fork.

use std::collections::BTreeSet;
use std::fs;

use crate::support::*;

/// The processes of the `posse` binary in this world.
fn posse_processes(world: &World) -> Vec<u32> {
    let is_posse = |pid: &u32| fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|path| path.as_os_str() == POSSE);
    world.processes().into_iter().filter(is_posse).collect()
}

#[test]
fn a_killed_daemons_job_runs_again_only_once_its_subprocesses_are_gone() {
    // With the short lease, that has lapsed before the next daemon looks for this host's dead pools.
    for (flags, spares_supervisor) in [
        (&["--lease", "3600"][..], false),
        (&["--lease", "2"], false),
        (&["--lease", "3600", "--preload"], false),
        (&["--lease", "3600"], true),
    ] {
        let world = World::new();
        world.expect_errors(&[KILLED]);
        world.write(
            "initializer.rb",
            "class Act
               def do_shell_out
                 Ledger.note('overlap') unless system('flock', '-n', 'work.lock', 'true')
                 Process.wait(spawn('/usr/bin/flock', 'work.lock', '/bin/sh', '-c', ': >working; exec /bin/sleep 600', unsetenv_others: true))
               end
             end",
        );
        world.push(act("job", &["once daemonize", "shell_out"]));
        let arguments = [&["default"], flags].concat();
        let first = world.run(&arguments);
        until("the subprocess", || fs::remove_file(world.path("working")).is_ok());

        kill_together(posse_processes(&world).into_iter().filter(|pid| !spares_supervisor || *pid != first.pid()));
        let _second = (!spares_supervisor).then(|| world.run(&arguments));
        until("the second run", || world.path("working").exists() || !world.ledger("overlap").is_empty());
        assert_eq!(world.ledger("overlap"), [Value::Null; 0], "{flags:?} {spares_supervisor}");
        assert!(is_alive(pid_in(&world.ledger("spawn")[0]["child"])), "a process that left the session was killed");
    }
}

#[test]
fn a_child_that_a_job_forks_runs_settles_and_fails_no_job() {
    const FORKS: &str = "
        class Forker < Noop
          def perform(ending)
            if (child = fork)
              Ledger.note('child', status: Process.wait2(child).last.exitstatus, jid: jid)
            else
              exit 7 if ending == 'exit'
              raise 'in the child' if ending == 'raise'
            end
          end
        end
        class Watcher
          def call(_worker, job, _queue)
            fork&.then { |child| Process.wait(child) } if job['jid'] == 'in-middleware'
            yield
          ensure
            Ledger.note('unwound', jid: job['jid']) if job['class'] == 'Forker'
          end
        end
        Sidekiq.configure_server { |config| config.server_middleware { |chain| chain.add(Watcher) } }";
    for (ruby, _) in sidekiqs() {
        let world = World::on(&ruby);
        world.write("initializer.rb", FORKS);
        let forkers = ["return", "exit", "raise"].map(|ending| job_of("Forker", ending, &[ending]));
        let forkers = forkers.into_iter().chain([job_of("Noop", "in-middleware", &[])]);
        let among_others = |(index, forker)| (0..300).map(move |n| act(&format!("{index}-{n}"), &[])).chain([forker]);
        world
            .redis
            .push_all(forkers.enumerate().flat_map(among_others).chain((0..300).map(|n| act(&n.to_string(), &[]))));
        let mut daemon = world.run(&["default", "-c", "5"]);
        world.await_ledger("finish", 1500);
        let mut children = world.await_ledger("child", 3);
        daemon.await_line("in-middleware: done");
        daemon.stop();

        children.sort_by_key(|child| child["status"].as_u64());
        let endings = Vec::from_iter(children.iter().map(|child| format!("{} {}", child["jid"], child["status"])));
        assert_eq!(endings, [r#""return" 0"#, r#""raise" 1"#, r#""exit" 7"#]);
        let starts = world.jids("start");
        assert_eq!((starts.len(), BTreeSet::from_iter(&starts).len(), world.ledger("unwound").len()), (1500, 1500, 3));
        let statuses = daemon.lines().into_iter().filter_map(|line| Some(line["job_status"].as_str()?.to_owned()));
        assert_eq!(Vec::from_iter(statuses.filter(|status| status != "start")), ["done"; 1504]);
    }
}

#[test]
fn at_a_stop_a_subprocess_has_the_whole_timeout_and_then_gets_term_before_kill() {
    let world = World::new();
    world.write("tidy.sh", "trap 'echo TERM >>$1; exit' TERM; : >$1; until [ -e go-$1 ]; do sleep 0.01; done");
    world.write("deaf.sh", "trap '' TERM; : >$1; exec sleep 600");
    world.write("initializer.rb", "class Act; def do_sh(script) = system('sh', script, jid, exception: true); end");
    world.redis.push_all([act("quick", &["sh tidy.sh"]), act("slow", &["sh tidy.sh"]), act("deaf", &["sh deaf.sh"])]);
    let mut daemon = world.run(&["default", "-t", "3"]);
    until("the subprocesses", || ["quick", "slow", "deaf"].iter().all(|jid| world.path(jid).exists()));
    daemon.signal(Signal::TERM);
    daemon.await_line("is quiet");
    world.write("go-quick", "");

    assert!(daemon.wait().success());
    assert_eq!(["quick", "slow"].map(|jid| fs::read_to_string(world.path(jid)).unwrap()), ["", "TERM\n"]);
    assert_eq!((world.jids("finish"), world.processes()), (vec!["quick".into()], vec![]));
    assert_eq!((world.redis.jids("queue:default"), world.redis.size("retry")), (vec!["slow".into(), "deaf".into()], 0));
}
