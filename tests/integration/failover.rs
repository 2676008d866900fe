//! Sentinel replaces the primary.

use crate::support::*;

impl Replicated {
    /// Runs a job across `fail_over`, and another after it.
    fn survive(&self, daemon: Daemon, fail_over: impl FnOnce()) {
        let mut daemon = daemon.ready();
        self.world.push(act("across", &["await go"]));
        until("the replica to have the job held", || self.replica.held() == 1);
        fail_over();
        self.world.write("go", "");
        // Sentinel closes the replica's connections as it promotes it.
        until("the promotion", || self.replica.reconnect().is_some_and(|info| info.contains("role:master")));
        self.replica.push_all([act("after", &["enqueue"])]);
        until("work to resume", || self.world.ledger("enqueue").len() == 1 && self.world.ledger("finish").len() == 3);
        daemon.stop();
        assert_eq!(
            (self.world.ledger("start").len(), self.replica.lasting_keys(), daemon.saying(") is ready").len()),
            (3, vec![], 1)
        );
    }
}

#[test]
fn work_resumes_when_sentinel_replaces_a_frozen_primary() {
    let setup = Replicated::new(2000, &[]);
    setup.world.expect_errors(&[AWAY]);
    let settings = format!(
        "gitlab_rails['redis_sentinels'] = [{{ 'host' => '127.0.0.1', 'port' => {} }}, {{ 'host' => '127.0.0.1', 'port' => {} }}]
         redis['master_name'] = 'jobs'",
        free_port(), setup.ports[2]
    );
    setup.survive(run_with(&setup.world, &settings), || signal(setup.world.redis.pid(), Signal::STOP));
}

#[test]
fn work_resumes_when_the_primary_is_demoted_with_its_sockets_open_and_scripts_flushed() {
    let setup = Replicated::new(2000, &[]);
    setup.world.expect_errors(&[AWAY]);
    let sentinels = format!(
        "Sidekiq.redis = {{ url: 'redis://jobs', sentinels: [{{ host: '127.0.0.1', port: {} }}] }}",
        setup.ports[2]
    );
    setup.world.write("initializer.rb", sentinels);
    setup.survive(run_with(&setup.world, ""), || {
        setup.world.redis.tell(&["REPLICAOF", "127.0.0.1", &setup.ports[1]]);
        setup.world.redis.tell(&["SCRIPT", "FLUSH"]);
        setup.replica.tell(&["REPLICAOF", "NO", "ONE"]);
        setup.sentinel.tell(&["SENTINEL", "REMOVE", "jobs"]);
        setup.sentinel.tell(&["SENTINEL", "MONITOR", "jobs", "127.0.0.1", &setup.ports[1], "1"]);
    });
}

#[test]
fn in_a_planned_failover_no_job_is_taken_from_the_old_primary() {
    let mut setup = Replicated::new(60_000, &[]);
    setup.world.expect_errors(&[AWAY]);
    setup.world.write("initializer.rb", setup.initializer());
    let daemons = [(); 2]
        .map(|()| setup.world.spawn(setup.world.run_command(&["default", "-c", "5"]).env_remove("REDIS_URL")).ready());
    // Every thread is taken, so the long jobs reach the front just after the promotion.
    let first = (0..10).map(|n| act(&format!("first {n}"), &["await promoted"]));
    setup.world.redis.push_all(first.chain((0..5).map(|n| act(&n.to_string(), &["lock", "await go"]))));
    setup.world.await_ledger("start", 10);
    until("the replica to have them held", || setup.replica.held() == 10);

    setup.promote();
    setup.world.write("promoted", "");
    setup.world.await_ledger("start", 15);
    assert_eq!(setup.replica.size("queue:default"), 5, "the old primary has given out jobs");
    setup.demote();
    setup.world.write("go", "");
    until("the work to be settled", || setup.world.redis.held() + setup.world.redis.size("queue:default") == 0);
    assert_eq!((setup.world.ledger("start").len(), setup.world.ledger("overlap")), (15, vec![]));
    drop(daemons);
}
