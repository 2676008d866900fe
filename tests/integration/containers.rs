//! What a container needs: several processes, honest probes, and private data.

use std::fs;
use std::io::Read;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use crate::support::*;

#[test]
fn each_group_runs_as_often_as_asked_and_a_reload_can_change_that() {
    let world = World::new();
    world.write("posse.rb", "posse['processes'] = 2");
    let daemon = world.run(&["a", "b", "--config", "posse.rb"]);
    ["0 (a)", "1 (b)", "2 (a)", "3 (b)"]
        .iter()
        .for_each(|pool| _ = daemon.await_line(&format!("pool {pool} is ready")));
    world.write("posse.rb", "");
    world.posse(&["reload", "--config", "posse.rb"]).ok();
    until("two pools", || world.redis.live_processes() == 2);

    let pools = |cpus: &str| {
        let mut command = world.command("taskset");
        Finished::of(command.args(["-c", cpus, POSSE, "run", "--dryrun", "--processes", "auto"]), b"")
            .ok()
            .lines()
            .count()
    };
    assert_eq!([pools("0"), pools("0-1")], [1, std::thread::available_parallelism().unwrap().get().min(2)]);
    world.posse(&["run", "--dryrun", "--processes", "0"]).refused(&["from 1, or auto"]);
}

#[test]
fn ruby_gets_two_malloc_arenas_unless_it_is_told_otherwise() {
    let world = World::new();
    for (given, count) in [(None, 1), (Some(("MALLOC_ARENA_MAX", "5")), 2)] {
        world.push(act("job", &["env MALLOC_ARENA_MAX"]));
        let mut daemon = world.spawn(world.run_command(&["default"]).envs(given));
        assert_eq!(world.await_ledger("env", count)[count - 1]["value"], given.map_or("2", |(_, value)| value));
        daemon.stop();
    }
}

#[test]
fn readiness_fails_while_nobody_reads_the_log() {
    let (world, port) = (World::new(), free_port());
    world.redis.push_all((0..40_000).map(|n| job_of("Noop", n, &[])));
    let mut command = world.run_command(&["default", "--health-address", &port.to_string()]);
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let (mut log, _daemon) = (child.stdout.take().unwrap(), Daemon::adopt(child));
    let readiness = || try_http(port, "GET", "/readiness", "");
    until("the stall to show", || readiness().is_some_and(|(status, body)| status == 503 && body.contains("its log")));
    std::thread::spawn(move || std::io::copy(&mut log, &mut std::io::sink()));
    until("readiness", || readiness().is_some_and(|(status, _)| status == 200));
}

#[test]
fn idle_clients_are_pushed_out_and_a_probe_is_answered() {
    let (world, port) = (World::new(), free_port());
    let daemon = world.run(&["default", "--health-address", &port.to_string()]);
    let mut idle = Vec::from_iter((0..300).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()));
    assert_eq!(try_http(port, "GET", "/liveness", "").unwrap().0, 200);
    assert!(fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().count() < 100);
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn the_embedded_redis_keeps_its_data_from_other_users_even_what_it_wrote_before() {
    let world = World::new();
    world.write("data/redis.log", "");
    world.write("data/appendonlydir/left", "");
    let _daemon = world.run(&["default", "--embedded-redis", "data"]);
    let files =
        fs::read_dir(world.path("data")).unwrap().chain(fs::read_dir(world.path("data/appendonlydir")).unwrap());
    let is_open = |file: &fs::DirEntry| file.metadata().unwrap().permissions().mode() & 0o077 != 0;
    assert_eq!(Vec::from_iter(files.flatten().filter(is_open).map(|file| file.file_name())), ["left"]);
}

#[test]
fn the_dockerfiles_context_has_every_file_that_the_build_reads() {
    let root = fs::canonicalize(source("")).unwrap();
    let rules = fs::read_to_string(root.join(".dockerignore")).unwrap();
    let sent = Vec::from_iter(rules.lines().filter_map(|rule| rule.strip_prefix('!')).map(|path| root.join(path)));

    // Beside each crate that it has built, rustc lists the files that it read.
    let built =
        fs::read_dir(std::path::Path::new(POSSE).with_file_name("deps")).unwrap().map(|file| file.unwrap().path());
    let is_ours = |list: &std::path::PathBuf| {
        list.extension().is_some_and(|end| end == "d")
            && list.file_name().unwrap().to_str().unwrap().starts_with("posse")
    };
    let lists = Vec::from_iter(built.filter(is_ours).map(|list| fs::read_to_string(list).unwrap()));
    let of_libraries = lists.iter().filter(|list| list.contains(".rlib:"));
    let names = of_libraries.flat_map(|list| list.lines()).filter_map(|line| line.strip_suffix(':'));
    let read = Vec::from_iter(names.filter_map(|name| fs::canonicalize(root.join(name.replace("\\ ", " "))).ok()));

    assert!(read.iter().any(|file| file.extension().is_some_and(|end| end == "lua")), "{read:?}");
    let missing = Vec::from_iter(read.iter().filter(|file| !sent.iter().any(|path| file.starts_with(path))));
    assert!(missing.is_empty(), ".dockerignore leaves out {missing:?}");
}
