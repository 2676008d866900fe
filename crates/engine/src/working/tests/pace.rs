//! How much a pool fetches, and how soon it settles.

use super::*;

#[test]
fn a_plain_success_waits_a_moment_for_company_and_a_failure_does_not() {
    let mut rig = Rig::new();
    let ids = ["", r#""retry":true"#].map(|members| rig.run(members));
    rig.exchanges.clear();
    rig.end(ids[0], Ending::Done);
    rig.wait(0.009);
    assert_eq!(rig.exchanges.len(), 0);
    rig.wait(0.001);
    assert_eq!(rig.exchanges.len(), 1);
    rig.end(ids[1], failed("Boom", false));
    assert_eq!(rig.exchanges.len(), 2);
}

#[test]
fn short_jobs_earn_a_larger_fetch_and_so_do_those_that_only_pass_through() {
    let next_share = |rig: &mut Rig| {
        rig.push("");
        rig.exchanges.iter().rev().map(|exchange| exchange.room()).find(|room| *room > 0).unwrap()
    };
    let mut rig = Rig::new();
    let id = rig.run("");
    rig.hear(Event::Ended(Ended { id, ending: Ending::Done, micros: 1, cpu_micros: None, fields: None }));
    assert_eq!(next_share(&mut rig), 6);

    for members in [r#""class":"A""#, r#""expires_at":1"#] {
        let mut rig = Rig::new();
        rig.pause("A");
        rig.push(members);
        assert_eq!(next_share(&mut rig), 6);
    }
}

#[test]
fn under_auto_only_the_serving_rubys_cpu_time_lowers_the_thread_count() {
    for (kind, runner, threads) in [(Kind::Ruby, 1, 18), (Kind::Ruby, 2, 20), (Kind::Native, 1, 20)] {
        let mut bench = Bench::new();
        bench.settings().concurrency = Concurrency::Auto { min: 2, max: 50 };
        bench.config.capsules[0].concurrency = 50;
        bench.config.kinds = vec![kind];
        let mut rig = Rig::with(bench.config);
        for second in 0..2 {
            rig.tell(Input::Computed(RunnerId(runner), Duration::from_secs(second)));
            rig.wait(1.0);
        }
        assert_eq!(rig.engine.threads(), threads);
    }
}
