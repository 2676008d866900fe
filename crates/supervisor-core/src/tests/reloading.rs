//! Reloads: their order, what is in their way, and each way in which they end.

use posse_catalog::Group;
use posse_config::{Replace, Settings};
use posse_protocol::StoreError;
use posse_protocol::pool::{Notice, Report};

use super::rig::*;
use crate::effect::{Effect, Note, Obstacle};
use crate::ids::{ChildId, Generation};
use crate::input::{Ending, Input, Request};

const FAILED_AT_0: &str = "the restart has failed at pool 0, and the old pools that it has not replaced keep working";

fn shut_down(claims: &[&str]) -> Notice {
    Notice::ShutDown(claims.iter().map(ToString::to_string).collect())
}

fn unavailable() -> Result<(), StoreError> {
    Err(StoreError::Unavailable("refused".into()))
}

fn in_sequence(settings: &mut Settings) {
    settings.replace = Replace::Sequence;
}

/// Takes a new pool through its handover, and gives the words for what follows its being ready.
fn hand_over(rig: &mut Rig, old: u64, new: u64) -> String {
    assert_eq!([rig.load(new, &[]), rig.hear(old, shut_down(&[]))], [format!("Retire {old}"), format!("Start {new}")]);
    rig.hear(new, ready())
}

fn eviction(rig: &Rig) -> &Obstacle {
    let obstacle = rig.notes().into_iter().find_map(|note| match note {
        Note::Evicting(_, obstacle, _) => Some(obstacle),
        _ => None,
    });
    obstacle.expect("no child is evicted")
}

#[test]
fn pools_are_replaced_one_at_a_time_and_those_with_no_new_plan_retire_last() {
    let mut rig = Rig::running(|settings| settings.processes = 3);
    rig.settings.processes = 2;
    rig.ask(Request::Reload);
    assert_eq!(rig.supervisor.reload_progress().unwrap(), "Reading the settings.");
    assert_eq!(rig.read(), "RELOADING, spawn 4 beside pool 0");
    assert_eq!(rig.supervisor.summary(rig.now), "restarting the pools");
    assert_eq!(hand_over(&mut rig, 1, 4), "spawn 5 beside pool 1");
    assert_eq!(rig.supervisor.reload_progress().unwrap(), "Restarting pool 1; 1 of 2 done.");
    assert_eq!(hand_over(&mut rig, 2, 5), "Retire 3, keep, READY, done");
    assert_eq!((rig.supervisor.settings().processes, rig.supervisor.summary(rig.now)), (2, "2 pools ready".into()));
    assert_eq!([3, 4].map(|child| rig.supervisor.is_current(ChildId(child))), [false, true]);
    assert_eq!(rig.wait(10_000.0), "", "the old pools' jobs may take as long as they need");
}

#[test]
fn an_old_pool_works_until_its_queues_have_a_new_one_even_at_another_number() {
    let groups = |sources: &[&str]| {
        let group =
            |source: &&str| Group { source: source.to_string(), queues: source.split(',').map(Into::into).collect() };
        Vec::from_iter(sources.iter().map(group))
    };
    for (old, new, order) in [
        (&["a", "b"][..], &["a", "b"][..], &[0, 1][..]),
        (&["a", "b"], &["a", "b", "c"], &[0, 1, 2]),
        (&["a"], &["c", "a", "d"], &[1, 0, 2]),
        (&["a", "b"], &["c", "a", "b"], &[2, 1, 0]),
        (&["a,b"], &["a", "b"], &[1, 0]),
        (&["a", "b"], &["c", "b"], &[0, 1]),
        (&["a", "b"], &["b", "a"], &[0, 1]),
    ] {
        let mut rig = Rig::starting(|settings| settings.groups = groups(old));
        (1..=old.len() as u64).for_each(|child| _ = rig.hear(child, ready()));
        rig.settings.groups = groups(new);
        rig.reload();
        let mut numbers = Vec::new();
        while let Some(Effect::Spawn(child, plan)) =
            rig.effects.iter().find(|effect| matches!(effect, Effect::Spawn(..)))
        {
            numbers.push(plan.number);
            rig.hear(child.0, ready());
        }
        assert_eq!(numbers, order, "{old:?} {new:?}");
    }
}

#[test]
fn a_new_pool_is_told_which_ports_its_predecessor_did_without() {
    let mut rig = Rig::starting(|_| {});
    rig.hear(1, Notice::Loaded { claims: Vec::new(), busy_ports: vec!["port 9".into()] });
    rig.hear(1, ready());
    rig.reload();
    assert!(matches!(rig.effects.last(), Some(Effect::Spawn(_, plan)) if plan.busy_ports == ["port 9"]));
}

#[test]
fn a_reload_that_is_asked_for_during_another_follows_it() {
    let mut rig = Rig::running(|_| {});
    rig.reload();
    assert_eq!([rig.ask(Request::Reload), rig.hear(1, Notice::Reload)], ["", ""]);
    assert_eq!(hand_over(&mut rig, 1, 2), "keep, READY, done, read");
    assert_eq!([rig.read(), hand_over(&mut rig, 2, 3)], ["RELOADING, spawn 3 beside pool 0", "keep, READY, done"]);
    assert_eq!(rig.hear(3, Notice::Reload), "read");
}

#[test]
fn settings_that_are_broken_or_never_read_change_nothing() {
    let refusal = |cause| format!("the restart is refused, and the old pools keep working: {cause}");
    let mut rig = Rig::running(|_| {});
    rig.ask(Request::Reload);
    assert_eq!(
        (rig.after(100.0).as_str(), rig.refusal()),
        ("go back, failed", &*refusal("the settings were not read within 100s"))
    );
    rig.ask(Request::Reload);
    assert_eq!(rig.tell(Input::Read(Generation(1), Err("too late".into()))), "");
    assert_eq!(rig.tell(Input::Read(Generation(2), Err("a typo".into()))), "go back, failed");
    assert_eq!((rig.refusal(), rig.supervisor.has_last_reload_failed()), (&*refusal("a typo"), true));
}

#[test]
fn a_new_pool_that_fails_or_goes_quiet_ends_the_reload() {
    let mut rig = Rig::running(|_| {});
    rig.reload();
    assert_eq!(rig.hear(2, Notice::Quiet { is_leaving: true }), "", "its cause is still to come");
    rig.hear(2, Notice::Failed("a bad deploy".into()));
    assert_eq!(rig.exit(2, failure()), "clean up 2, go back, READY, failed");
    assert_eq!(rig.refusal(), format!("{FAILED_AT_0}: the new pool did not start: a bad deploy"));
    assert_eq!(rig.wait(100.0), "");

    rig.reload();
    rig.load(3, &[]);
    rig.hear(1, shut_down(&[]));
    rig.wait(1.0);
    assert_eq!(rig.hear(3, quiet()), "Stop 3, go back, READY, failed, spawn 4 beside pool 0");
    assert_eq!(
        rig.refusal(),
        "the restart has failed at pool 0, and that one had made way, and starts again on whatever code its directory has, \
         while any others keep working: the new pool was quieted before it was ready"
    );
}

#[test]
fn an_old_pool_whose_hooks_never_finish_is_stopped_for_its_successor() {
    let mut rig = Rig::running(|_| {});
    rig.reload();
    rig.load(2, &[]);
    assert_eq!((rig.after(30.0).as_str(), eviction(&rig)), ("Stop 1", &Obstacle::Hooks));
    assert_eq!(rig.hear(1, shut_down(&[])), "Start 2");
}

#[test]
fn an_old_pool_that_keeps_a_port_must_be_gone_unless_an_overlap_is_forced() {
    for (replace, words) in [(Replace::Auto, "Stop 1"), (Replace::Overlap, "Start 2")] {
        let mut rig = Rig::running(|settings| settings.replace = replace);
        rig.reload();
        rig.load(2, &[]);
        assert_eq!(rig.hear(1, shut_down(&["port 1", "port 2"])), words);
        if replace == Replace::Auto {
            assert_eq!(eviction(&rig), &Obstacle::Exclusive("has port 1 and port 2".into()));
            assert_eq!(rig.end(1, Ending::Success), "Start 2");
        }
    }
}

#[test]
fn an_app_that_cannot_load_twice_is_stopped_first_once_redis_has_answered() {
    for (replace, claims, reason) in [
        (Replace::Auto, &["port 1"][..], Some("has port 1")),
        (Replace::Sequence, &[], Some("is not to run twice at once")),
        (Replace::Overlap, &["port 1"], None),
    ] {
        let mut rig = Rig::starting(|settings| settings.replace = replace);
        rig.load(1, claims);
        rig.hear(1, ready());
        let Some(reason) = reason else {
            assert_eq!(rig.reload(), "RELOADING, spawn 2 beside pool 0");
            continue;
        };
        assert_eq!(
            [rig.reload(), rig.wait(5.0), rig.tell(Input::Tried(Generation(9), Ok(())))],
            ["RELOADING, try Redis", "", ""]
        );
        assert_eq!((rig.tried(Ok(())).as_str(), eviction(&rig)), ("Stop 1", &Obstacle::Exclusive(reason.into())));
        assert_eq!([rig.wait(5.0), rig.end(1, Ending::Success)], ["", "spawn 2 as pool 0"]);
    }
    let mut commands = Rig::running(|settings| settings.app = None);
    in_sequence(&mut commands.settings);
    assert_eq!(commands.reload(), "RELOADING, spawn 2 beside pool 0");
}

#[test]
fn a_new_pool_that_clashes_is_tried_again_alone() {
    let mut rig = Rig::running(|settings| settings.processes = 2);
    rig.reload();
    rig.hear(3, Notice::Clash("taken".into()));
    rig.end(3, Ending::Success);
    assert_eq!(rig.tried(Ok(())), "Stop 1");
    assert_eq!(eviction(&rig), &Obstacle::Exclusive("cannot start beside its old copy (taken)".into()));
    assert_eq!([rig.end(1, Ending::Success), rig.load(4, &[])], ["spawn 4 as pool 0", "Start 4"]);
    assert_eq!(rig.hear(4, ready()), "spawn 5 beside pool 1");
}

#[test]
fn the_oldest_pool_makes_room_when_there_are_too_many_copies() {
    let mut rig = Rig::running(|settings| settings.max_app_copies = 2);
    rig.reload();
    hand_over(&mut rig, 1, 2);
    assert_eq!([rig.reload(), rig.tried(Ok(()))], ["RELOADING, try Redis", "Stop 1"]);
    assert_eq!(eviction(&rig), &Obstacle::Copies);
    assert_eq!(rig.end(1, Ending::Success), "spawn 3 beside pool 0");
}

#[test]
fn a_lack_of_memory_gets_two_seconds_to_pass_and_then_the_old_pool_goes_first() {
    let short = |replace| {
        let mut rig = Rig::running(|settings| settings.replace = replace);
        rig.report(1, Report { copy_bytes: 100 << 20, ..Report::default() });
        rig.tell(Input::Headroom(Some(110 << 20)));
        rig
    };
    assert_eq!(short(Replace::Overlap).reload(), "RELOADING, spawn 2 beside pool 0");
    let mut rig = short(Replace::Auto);
    assert_eq!([rig.reload(), rig.tell(Input::Headroom(Some(125 << 20)))], ["RELOADING", ""]);
    assert_eq!(rig.wait(1.0), "spawn 2 beside pool 0");

    let mut rig = short(Replace::Auto);
    assert_eq!([rig.reload(), rig.after(2.0), rig.tried(Ok(()))], ["RELOADING", "try Redis", "Stop 1"]);
    assert_eq!(eviction(&rig), &Obstacle::Memory("loads to 100 MiB and its cgroup has only 110 MiB left".into()));
}

#[test]
fn a_new_mold_loads_first_and_the_old_one_stops_when_no_pool_needs_it() {
    let mut rig = Rig::running(|settings| settings.preload = true);
    assert_eq!(rig.reload(), "RELOADING, spawn 3 as mold");
    assert_eq!(rig.supervisor.reload_progress().unwrap(), "Preloading the app.");
    assert_eq!(rig.hear(3, ready()), "spawn 4 beside pool 0");
    assert_eq!(hand_over(&mut rig, 2, 4), "keep, READY, done, Stop 1");

    rig.reload();
    rig.hear(5, ready());
    assert_eq!(rig.exit(5, Ending::Success), "clean up 5, Stop 6, go back, READY, failed");
    assert_eq!(rig.refusal(), format!("{FAILED_AT_0}: the newly preloaded app has ended"));
    assert_eq!(rig.wait(10.0), "");
}

#[test]
fn a_new_mold_that_does_not_fit_needs_every_old_child_gone() {
    let mut rig = Rig::running(|settings| settings.preload = true);
    rig.report(1, Report { copy_bytes: 100, ..Report::default() });
    rig.tell(Input::Headroom(Some(100)));
    assert_eq!([rig.reload(), rig.after(2.0), rig.tried(Ok(()))], ["RELOADING", "try Redis", "Stop 1, Stop 2"]);
    assert_eq!([rig.end(2, Ending::Success), rig.wait(5.0)], ["", ""]);
    assert_eq!([rig.exit(1, Ending::Success), rig.wait(5.0)], ["clean up 1, spawn 3 as mold", ""]);
    assert_eq!(rig.exit(3, failure()), "clean up 3, go back, READY, failed, spawn 4 as mold");
    assert!(rig.refusal().contains("the old pools had made way"));
}

#[test]
fn a_new_pool_that_dies_is_restarted_while_the_reload_that_cleared_all_goes_on() {
    let mut rig = Rig::running(|settings| (settings.preload, settings.processes) = (true, 2));
    rig.report(1, Report { copy_bytes: 100, ..Report::default() });
    rig.tell(Input::Headroom(Some(100)));
    assert_eq!([rig.reload(), rig.after(2.0), rig.tried(Ok(()))], ["RELOADING", "try Redis", "Stop 1, Stop 2, Stop 3"]);
    (1..=3).for_each(|child| _ = rig.end(child, Ending::Success));
    assert_eq!(
        [rig.hear(4, ready()), rig.load(5, &[]), rig.hear(5, ready())],
        ["spawn 5 as pool 0", "Start 5", "spawn 6 as pool 1"]
    );
    rig.end(5, killed());
    assert_eq!(rig.wait(1.0), "spawn 7 as pool 0");
}

#[test]
fn a_reload_waits_for_the_redis_in_use_for_as_long_as_a_boot_and_not_at_all_for_another() {
    let mut rig = Rig::running(|_| {});
    let outage = format!("the new pool cannot reach {}: refused", rig.settings.redis);
    rig.reload();
    rig.register(2, rig.settings.redis.clone());
    rig.hear(2, away());
    assert_eq!(rig.notes(), [&Note::ReloadWaits(seconds(100), outage.clone())]);
    assert_eq!(
        rig.supervisor.reload_progress().unwrap(),
        format!("Waiting for Redis, for up to 100s, since {outage}.")
    );
    assert_eq!([rig.wait(99.0), rig.hear(2, Notice::Outage(None)), rig.wait(5.0), rig.hear(2, away())], [""; 4]);
    assert_eq!(rig.trouble(), None);
    assert_eq!(
        (rig.after(100.0).as_str(), rig.refusal()),
        ("Stop 2, go back, READY, failed", &*format!("{FAILED_AT_0}: {outage}"))
    );

    rig.end(2, Ending::Success);
    rig.reload();
    rig.register(3, redis("redis://slip"));
    assert_eq!(rig.hear(3, away()), "Stop 3, go back, READY, failed");
}

#[test]
fn a_new_pool_that_loses_its_new_redis_after_the_handover_is_waited_for() {
    let mut rig = Rig::running(|_| {});
    rig.reload();
    rig.settings.redis = redis("redis://new");
    rig.load(2, &[]);
    rig.hear(1, shut_down(&[]));
    assert_eq!([rig.hear(2, away()), rig.wait(99.0)], ["", ""]);
    assert_eq!(rig.trouble().unwrap(), "Redis is unreachable: redis://new:6379/0: refused");
}

#[test]
fn redis_is_asked_each_second_before_an_old_pool_stops_and_a_later_reload_takes_over() {
    let mut rig = Rig::running(in_sequence);
    rig.reload();
    assert_eq!([rig.tried(unavailable()), rig.after(1.0), rig.tried(unavailable())], ["", "try Redis", ""]);
    assert!(rig.notes().is_empty());
    assert_eq!(rig.ask(Request::Reload), "go back, READY, read");
    assert_eq!(rig.notes(), [&Note::ReloadSuperseded]);

    rig.read();
    rig.hear(1, away());
    assert_eq!([rig.tried(Ok(())), rig.after(1.0)], ["", "try Redis"], "the old pool has yet to connect again");
    rig.hear(1, Notice::Outage(None));
    assert_eq!([rig.tried(Ok(())), rig.end(1, Ending::Success)], ["Stop 1", "spawn 2 as pool 0"]);
    assert_eq!([rig.wait(200.0), rig.load(2, &[]), rig.hear(2, ready())], ["", "Start 2", "keep, READY, done, done"]);
}

#[test]
fn a_trial_of_redis_that_is_never_answered_ends_the_reload() {
    let mut rig = Rig::running(in_sequence);
    rig.reload();
    assert_eq!(rig.after(100.0), "go back, READY, failed");
    assert!(rig.refusal().ends_with("does not answer"));
}

#[test]
fn a_refusal_counts_only_from_a_redis_that_is_named_anew_and_that_the_app_will_not_log_in_to() {
    let (bad_login, refused) =
        (StoreError::Refused(StoreError::BAD_LOGIN.into()), StoreError::Refused("NOPERM".into()));
    for (in_use, named, is_firm, error, stops_old) in [
        ("redis://old", "redis://old", true, &refused, true),
        ("redis://old", "redis://new", false, &refused, true),
        ("redis://old", "redis://new", true, &refused, false),
        ("redis://:apps@old", "redis://new", true, &bad_login, true),
        ("rediss://old", "redis://new", true, &refused, true),
        ("redis://:apps@old", "redis://:given@new", true, &refused, true),
        ("redis://:apps@old", "redis://:given@new", true, &bad_login, false),
    ] {
        let mut rig = Rig::starting(|settings| settings.redis = redis("redis://old"));
        rig.register(1, redis(in_use));
        rig.hear(1, loaded(&["port 1"]));
        rig.hear(1, ready());
        rig.settings.redis = redis(named);
        rig.settings.redis_is_firm = is_firm;
        rig.reload();
        let expected = redis(if is_firm && named != "redis://old" { named } else { in_use });
        assert!(matches!(rig.effects.last(), Some(Effect::TryRedis(_, tried)) if *tried == expected));
        let words = if stops_old { "Stop 1" } else { "go back, READY, failed" };
        assert_eq!(rig.tried(Err(error.clone())), words, "{in_use} {named} {error}");
    }
}

#[test]
fn stock_sidekiq_starts_by_itself_and_its_predecessor_retires_then() {
    for (is_firm, words) in [(true, "RELOADING, try Redis"), (false, "RELOADING, Stop 1")] {
        let mut rig = Rig::starting(|settings| (settings.stock_sidekiq, settings.redis_is_firm) = (true, is_firm));
        rig.hear(1, ready());
        assert_eq!(
            [rig.reload(), rig.hear(2, ready())],
            ["RELOADING, spawn 2 beside pool 0", "keep, READY, done, Retire 1"]
        );
        in_sequence(&mut rig.settings);
        assert!(rig.reload().starts_with(words));
    }
}

#[test]
fn under_stock_sidekiq_the_daemon_follows_the_redis_that_a_reload_names() {
    let mut rig = Rig::starting(|settings| {
        settings.stock_sidekiq = true;
        settings.redis_is_firm = true;
    });
    rig.hear(1, ready());
    let named = redis("redis://new");
    rig.settings.redis = named.clone();
    rig.reload();
    rig.hear(2, ready());
    assert!(rig.effects.iter().any(|effect| matches!(effect, Effect::UseRedis(redis) if *redis == named)));
    assert_eq!(rig.supervisor.redis_for_condition(), Some(&named));
}

#[test]
fn the_old_mold_comes_back_after_a_failed_reload_only_once_the_new_one_has_freed_its_memory() {
    let mut rig = Rig::running(|settings| settings.preload = true);
    let large = Report { copy_bytes: 100 << 20, ..Report::default() };
    rig.report(1, large.clone());
    rig.tell(Input::Headroom(Some(110 << 20)));
    assert_eq!([rig.reload(), rig.after(2.0), rig.tried(Ok(()))], ["RELOADING", "try Redis", "Stop 1, Stop 2"]);
    (1..=2).for_each(|child| _ = rig.end(child, Ending::Success));
    rig.report(3, large);
    rig.hear(3, ready());
    rig.wait(1.0);
    assert_eq!([rig.exit(4, failure()), rig.wait(1.0)], ["clean up 4, go back, READY, failed, Stop 3", ""]);
    assert_eq!(rig.exit(3, Ending::Success), "clean up 3, spawn 5 as mold");
}
