//! A world whose Redis is a primary, with a replica and a Sentinel.

use super::{Redis, World, free_port, until};

pub struct Replicated {
    pub world: World,
    pub replica: Redis,
    pub sentinel: Redis,
    /// Of the primary, the replica and the Sentinel.
    pub ports: [String; 3],
}

impl Replicated {
    /// Sentinel gives a primary up after `down_after` milliseconds. `options` are for both servers.
    pub fn new(down_after: u32, options: &[&str]) -> Self {
        let ports = [(); 3].map(|()| free_port().to_string());
        let options = |port| [&["--port", port, "--repl-diskless-sync-delay", "0"], options].concat();
        let world = World::with_redis(&options(&ports[0]));
        let replica = Redis::start(&world.path("replica"), &options(&ports[1]));
        follow(&replica, &ports[0]);
        let watch = format!(
            "sentinel monitor jobs 127.0.0.1 {} 1\nsentinel down-after-milliseconds jobs {down_after}\nsentinel failover-timeout jobs 3000\n",
            ports[0]
        );
        world.write("sentinel/redis.conf", watch);
        let sentinel = Redis::start(&world.path("sentinel"), &["--port", &ports[2], "--sentinel"]);
        until("Sentinel to find the replica", || sentinel.ask::<String>(&["INFO", "sentinel"]).contains("slaves=1"));
        Self { world, replica, sentinel, ports }
    }

    /// What points an app at it.
    pub fn initializer(&self) -> String {
        format!(
            "Sidekiq.redis = {{ url: 'redis://jobs', sentinels: [{{ host: '127.0.0.1', port: {} }}] }}\n",
            self.ports[2]
        )
    }

    /// Has Sentinel promote the replica, which becomes the world's Redis. The old primary still takes writes.
    pub fn promote(&mut self) {
        until("the replica to have all", || self.world.redis.ask::<usize>(&["WAIT", "1", "100"]) == 1);
        until("Sentinel to agree", || self.sentinel.accepts(&["SENTINEL", "FAILOVER", "jobs"]));
        // Sentinel closes the replica's connections as it promotes it.
        until("the promotion", || self.replica.reconnect().is_some_and(|info| info.contains("role:master")));
        std::mem::swap(&mut self.world.redis, &mut self.replica);
        self.ports.swap(0, 1);
    }

    /// Does at the end of the failover what Sentinel would some seconds later.
    pub fn demote(&self) {
        let address = format!("address=127.0.0.1:{}", self.ports[0]);
        until("the failover to end", || self.sentinel.ask::<String>(&["INFO", "sentinel"]).contains(&address));
        self.replica.reconnect();
        follow(&self.replica, &self.ports[0]);
    }
}

fn follow(replica: &Redis, port: &str) {
    replica.tell(&["REPLICAOF", "127.0.0.1", port]);
    replica.tell(&["CONFIG", "REWRITE"]);
    until("the replica to sync", || replica.reconnect().is_some_and(|info| info.contains("master_link_status:up")));
}
