//! Three daemons work through seeded kills and Redis faults, and a ledger in a file says what really ran.

use std::collections::{BTreeSet, HashSet};

use crate::support::*;

const CONTROLS: &str = "posse['schedule'] = 'schedule.yml'
posse['workers'] = { 'Capped' => { 'concurrency_limit' => 5 }, 'Unique' => { 'deduplicate' => 'until_executed' },
                     'Timed' => { 'timeout' => 1 } }
posse['max_rss'] = 150
sidekiq['shutdown_timeout'] = 5";

/// Kills of runners, a pool, a supervisor and a host; dropped connections; a Redis restart; a reload; a failover.
const KINDS: usize = 8;
/// A strike can repeat the jobs that had finished and were not yet settled: about one round of a pool's threads.
const DUPLICATES_PER_STRIKE: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Subject {
    Posse,
    /// Its lease outlasts the test, so the jobs of a host that dies are never recovered.
    PosseWithoutRecovery,
    Sidekiq,
    GitlabFetcher,
}

#[derive(Debug)]
struct Audit {
    jobs: usize,
    /// Neither finished, nor anywhere that an operator would see them.
    lost: usize,
    /// In `dead`, or in GitLab's `interrupted`.
    buried: usize,
    /// In the working lists of GitLab's dead fetchers, until its hourly cleanup.
    stranded: usize,
    duplicates: usize,
    /// Runs of one job at once, other than after a lost lease.
    overlaps: usize,
    /// Runs past the limit of 5, with the same exception, and runs that reached it.
    excesses: usize,
    at_the_limit: usize,
    /// The recurring job's ticks, in the order of their pushes.
    ticks: Vec<f64>,
    keys_left: Vec<String>,
    timeouts: usize,
    memory_restarts: usize,
    /// What is wrong with the batches.
    batch_faults: Vec<String>,
}

struct Chaos {
    daemons: Vec<Daemon>,
    setup: Replicated,
    subject: Subject,
    /// How often each limit has struck, in daemons that have gone.
    timeouts: usize,
    memory_restarts: usize,
    /// The pools that have logged the loss of their lease.
    dispossessed: HashSet<u64>,
    /// The unique jobs that were not dropped.
    unique: BTreeSet<String>,
    batches: Vec<NestedBatch>,
    random: fastrand::Rng,
}

impl Chaos {
    fn start(&self) -> Daemon {
        let app = source("tests/apps/chaos.rb");
        let lease = if self.subject == Subject::Posse { "4" } else { "86400" };
        match self.subject {
            Subject::Sidekiq | Subject::GitlabFetcher => self.setup.world.sidekiq(&["-r", &app, "-c", "20"]),
            _ => self.setup.world.spawn(
                self.setup
                    .world
                    .run_command(&[
                        "default",
                        "-r",
                        &app,
                        "--lease",
                        lease,
                        "-i",
                        "1",
                        "--log-level",
                        "warn",
                        "--config",
                        "posse.rb",
                    ])
                    .env_remove("REDIS_URL"),
            ),
        }
    }

    fn read_log(&mut self, index: usize) {
        if self.subject == Subject::Posse {
            self.timeouts += self.daemons[index].saying("past its time limit of").len();
            self.memory_restarts += self.daemons[index].saying("rss memory limit exceeded").len();
            self.dispossessed
                .extend(self.daemons[index].saying("lost its lease").iter().filter_map(|line| line["pid"].as_u64()));
        }
    }

    /// Does what systemd would.
    fn revive_daemons(&mut self) {
        for index in 0..self.daemons.len() {
            if !self.daemons[index].is_running() {
                self.read_log(index);
                self.daemons[index] = self.start();
            }
        }
    }

    /// A Sidekiq is one process, so there every kind of kill comes to the same.
    fn strike(&mut self, kind: usize) {
        let supervisor = self.daemons[self.random.usize(..3)].pid();
        let pools = children(supervisor);
        let is_runner = |pid: &u32| {
            std::fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name.trim() != "posse-janitor")
        };
        let runners: Vec<_> = pools.iter().flat_map(|pool| children(*pool)).filter(is_runner).collect();
        match kind {
            4 => self.setup.world.redis.tell(&["CLIENT", "KILL", "TYPE", "normal"]),
            5 => {
                self.setup.world.redis.kill();
                self.setup.world.redis.revive();
            }
            // Sidekiq has no reload, so a deploy stops it and starts another.
            6 => signal(supervisor, if pools.is_empty() { Signal::TERM } else { Signal::HUP }),
            7 => {
                self.setup.promote();
                self.setup.demote();
            }
            _ if pools.is_empty() => kill_together([supervisor]),
            0 => kill_together(runners),
            1 => kill_together(pools),
            2 => kill_together([supervisor]),
            _ => kill_together([supervisor].into_iter().chain(pools).chain(runners)),
        }
    }

    fn job(&mut self, number: usize) -> Value {
        let step = match self.random.u8(..100) {
            0..3 => "fail_once",
            3..8 => "breed",
            8..28 => "sleep 0.1",
            _ => "nothing",
        };
        let (class, step) = match self.subject {
            _ if number % 500 == 1 => ("Chaos", "sleep 3"),
            Subject::Posse if number % 1000 == 2 => ("Timed", "once ensure"),
            Subject::Posse if number % 1000 == 3 => ("Chaos", "leak 130"),
            Subject::Posse if number.is_multiple_of(25) => ("Capped", "sleep 0.05"),
            _ => ("Chaos", step),
        };
        with(act(&number.to_string(), &["lock", step]), json!({ "class": class, "retry": 1000 }))
    }

    /// Pushes unique jobs, of which some are twins, and pauses something for a moment.
    fn use_controls(&mut self) {
        let twins = "[\"lock\", \"sleep 0.1\", 1]\n[\"lock\", \"sleep 0.1\", 2]\n".repeat(3);
        let mut enqueue = self.setup.world.command(POSSE);
        let jids =
            Finished::of(enqueue.args(["enqueue", "--config", "posse.rb", "Unique", "-"]), twins.as_bytes()).ok();
        self.unique.extend(jids.lines().map(String::from));
        let target = ["--class=Chaos", "--class=Capped", "--queue=default"][self.random.usize(..3)];
        self.setup.world.posse(&["pause", target, "--for", "0.2"]).ok();
    }

    fn is_drained(&mut self) -> bool {
        self.revive_daemons();
        let redis = &self.setup.world.redis;
        redis.hurry_retries();
        // One script, since jobs move between these.
        let count = "local n = redis.call('LLEN', 'queue:default') + redis.call('ZCARD', 'retry')
                     for _, key in ipairs(redis.call('KEYS', ARGV[1])) do n = n + 1 end
            return n + #redis.call('KEYS', 'posse:2:lane:*')";
        redis.ask::<usize>(&[
            "EVAL",
            count,
            "0",
            if self.subject == Subject::Posse { "posse:1:held:*" } else { "none" },
        ]) == 0
    }

    fn audit(mut self, pushed: usize) -> Audit {
        for index in 0..3 {
            // One that is still booting has no handler for TERM yet, and has no jobs.
            self.daemons[index].signal(Signal::TERM);
            self.daemons[index].wait();
            self.read_log(index);
        }
        let (world, redis) = (&self.setup.world, &self.setup.world.redis);
        let jid =
            |payload: &String| serde_json::from_str::<Value>(payload).unwrap()["jid"].as_str().unwrap().to_owned();
        let stored = |keys: Vec<String>, command| -> BTreeSet<_> {
            keys.iter()
                .flat_map(|key| redis.ask::<Vec<String>>(&[command, key, "0", "-1"]))
                .map(|payload| jid(&payload))
                .collect()
        };
        let finishes = world.jids("finish");
        let finished = BTreeSet::from_iter(finishes.clone());
        let expected: BTreeSet<_> = (0..pushed)
            .map(|number| number.to_string())
            .chain(world.jids("enqueue"))
            .chain(self.unique.clone())
            .collect();
        let unfinished = &(&(&expected - &finished) - &stored(vec!["retry".into()], "ZRANGE"))
            - &stored(vec!["queue:default".into()], "LRANGE");
        let buried = &unfinished & &stored(vec!["dead".into(), "interrupted".into()], "ZRANGE");
        let stranded = &unfinished & &stored(redis.keys("working:*"), "LRANGE");
        let is_excused = |overlap: &Value| {
            overlap["pools"].as_array().unwrap().iter().any(|pool| self.dispossessed.contains(&pool.as_u64().unwrap()))
        };
        Audit {
            jobs: expected.len(),
            batch_faults: NestedBatch::faults(&self.batches, world),
            lost: (&(&unfinished - &buried) - &stranded).len(),
            buried: buried.len(),
            stranded: stranded.len(),
            duplicates: finishes.len() - finished.len(),
            overlaps: world.ledger("overlap").iter().filter(|overlap| !is_excused(overlap)).count(),
            excesses: world.ledger("excess").iter().filter(|excess| !is_excused(excess)).count(),
            at_the_limit: world.ledger("full").len(),
            timeouts: self.timeouts,
            memory_restarts: self.memory_restarts,
            ticks: redis.jobs("queue:ticks").iter().map(|job| job["scheduled_at"].as_f64().unwrap()).collect(),
            keys_left: redis
                .lasting_keys()
                .into_iter()
                .filter(|key| !["posse:1:controls", "posse:1:ticks"].contains(&&**key))
                .collect(),
        }
    }
}

fn run(subject: Subject, count: usize, strikes: usize) -> Audit {
    let seed = std::env::var("POSSE_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let setup = Replicated::new(600_000, &["--appendonly", "yes", "--appendfsync", "always"]);
    let world = &setup.world;
    world.expect_errors(&[KILLED, AWAY, "lost its lease"]);
    // A kill may land on an app that a reload or a restart is loading. Any other cause has a line of its own.
    world.expect_errors(&[FAILED, "the new pool did not start"]);
    world.write("config/sidekiq.yml", ":poll_interval_average: 1");
    world.write(
        "initializer.rb",
        setup.initializer() + if subject == Subject::GitlabFetcher { GITLAB_FETCHER } else { "" },
    );
    world.write("posse.rb", if subject == Subject::Posse { CONTROLS } else { "" });
    world.write("schedule.yml", "tick: {cron: '* * * * * *', class: Noop, queue: ticks}");
    let mut chaos = Chaos {
        setup,
        subject,
        timeouts: 0,
        memory_restarts: 0,
        daemons: Vec::new(),
        dispossessed: HashSet::new(),
        unique: BTreeSet::new(),
        batches: Vec::new(),
        random: fastrand::Rng::with_seed(seed),
    };
    chaos.daemons = (0..3).map(|_| chaos.start()).collect();

    let mut kinds: Vec<_> = (0..strikes).map(|strike| strike % KINDS).collect();
    chaos.random.shuffle(&mut kinds);
    let batch = count / strikes;
    for (round, kind) in kinds.into_iter().enumerate() {
        // Each strike lands on a whole fleet, in the middle of a batch.
        until("three daemons to be up", || {
            chaos.revive_daemons();
            chaos.setup.world.redis.live_processes() >= 3
        });
        let jobs: Vec<_> = (round * batch..(round + 1) * batch).map(|number| chaos.job(number)).collect();
        if subject == Subject::Posse {
            chaos.use_controls();
            chaos.batches.push(NestedBatch::push(&chaos.setup.world, round));
        }
        chaos.setup.world.redis.push_all(jobs);
        until("half the batch to be taken", || chaos.setup.world.redis.size("queue:default") < batch / 2);
        chaos.strike(kind);
    }
    until("the queues to drain", || chaos.is_drained());
    if subject == Subject::Posse {
        until("dead pools to be forgotten", || {
            chaos.is_drained() && chaos.setup.world.redis.ask::<usize>(&["ZCARD", "posse:1:leases"]) == 3
        });
    }
    let audit = chaos.audit(batch * strikes);
    println!(
        "{subject:?}, seed {seed}, {strikes} strikes: {} jobs, {} lost, {} stranded, {} buried, {} duplicates, {} overlaps",
        audit.jobs, audit.lost, audit.stranded, audit.buried, audit.duplicates, audit.overlaps
    );
    audit
}

#[test]
fn no_job_is_lost_in_chaos() {
    let strikes = scale(24, 200);
    let audit = run(Subject::Posse, scale(12_000, 1_000_000), strikes);
    assert_eq!((audit.lost, audit.buried, audit.overlaps, &audit.keys_left[..]), (0, 0, 0, &[][..]), "{audit:?}");
    assert!(audit.duplicates <= DUPLICATES_PER_STRIKE * strikes, "{audit:?}");
    assert!(audit.batch_faults.is_empty(), "{audit:?}");
    assert!(audit.timeouts > 0 && audit.memory_restarts > 0, "{audit:?}");
    assert!(audit.excesses == 0 && audit.at_the_limit > 0, "{audit:?}");
    assert!(audit.ticks.len() > 5 && audit.ticks.is_sorted_by(|earlier, later| earlier < later), "{audit:?}");
}

#[test]
fn the_ledger_shows_losses_when_nothing_is_recovered() {
    let audit = run(Subject::PosseWithoutRecovery, 8000, 16);
    assert!(audit.lost > 0 && !audit.keys_left.is_empty(), "{audit:?}");
}

#[test]
#[ignore = "for the comparison in docs/reliability.md; script/soak runs it"]
fn the_same_chaos_costs_sidekiq_jobs() {
    let [plain, fetcher] = [Subject::Sidekiq, Subject::GitlabFetcher].map(|subject| run(subject, 100_000, 96));
    assert!(plain.lost > 0 && fetcher.lost + fetcher.stranded > 0);
}
