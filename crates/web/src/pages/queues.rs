//! Queues, with their keys, pauses and limits.

use posse_admin::status::{BEHIND, Pause, Queue, Report, Rule, WaitingKey};

use super::search;
use crate::page::{Block, Cell, Field, Form, Page, Table, rate};
use crate::visit::{Fault, Visit};

pub(super) const ROWS: usize = 100;
/// Finding a queue's classes costs Redis a script.
const SAMPLED: usize = 25;

pub(super) async fn list(visit: &mut Visit) -> Result<Page, Fault> {
    let report = visit.report(SAMPLED).await?;
    let found = Vec::from_iter(
        report.worst_queues().into_iter().filter(|queue| queue.name.contains(visit.params.get("search"))),
    );
    let blocks = [
        Some(search(&visit.params, [Field::new("search", "Name", "a part of it")])),
        Some(table("The furthest behind first", found.iter().copied().take(ROWS)).of(found.len()).block()),
        keys(report.keys.iter()).if_any(),
        pauses(&report.pauses).if_any(),
        limits(&report).if_any(),
    ];
    Ok(Page::new("queues", "Queues", blocks.into_iter().flatten()))
}

pub(super) async fn one(visit: &mut Visit) -> Result<Page, Fault> {
    let name = visit.params.get("name").to_owned();
    let report = Report::of_queue(&mut visit.store, &visit.settings, name.as_str().into()).await?;
    let queue = report
        .queues
        .iter()
        .find(|queue| *queue.name == *name)
        .ok_or_else(|| Fault::missing("there is no such queue"))?;
    let place = format!("queue:{name}");
    let figures = vec![
        Cell::count(queue.total()).note("Waiting").link("jobs", &[("place", &place)]),
        Cell::count(queue.waiting).note("Of those, held back"),
        Cell::seconds(Some(queue.latency_s)).note("Latency"),
        Cell::text(rate(queue.rate)).note("Rate"),
        Cell::seconds(queue.drains_in()).note("Drains in"),
        Cell::count(queue.listeners).note("Listeners").tone_if(queue.listeners == 0, "bad"),
    ];
    let classes = queue.classes.iter().take(ROWS).map(|share| {
        let target = [("class", share.class.as_str())];
        let is_paused = report.pauses.iter().any(|pause| pause.kind == "class" && pause.name == share.class);
        vec![
            Cell::text(&share.class).link("jobs", &[("place", &place), target[0]]),
            Cell { progress: Some(share.share), ..Cell::text(format_args!("{:.0}%", share.share * 100.0)) },
            Cell::buttons([Form::pause(is_paused, &share.class, &target), Form::limit(&share.class, &target)]),
        ]
    });
    let blocks = [
        queue.paused.then(|| Block::Notices(vec![Cell::text("It is paused.").tone("warn")])),
        Some(Block::Figures(figures)),
        Some(Block::Buttons(controls(queue))),
        Some(
            Table::new("The classes that fill it", &["Class", "Share, from a sample", ""], "It is empty.", classes)
                .block(),
        ),
        keys(report.keys.iter().filter(|key| key.queue == queue.name)).if_any(),
    ];
    Ok(Page::new("queues", format!("The queue {name:.200}"), blocks.into_iter().flatten()))
}

pub(super) fn table<'a>(title: &'static str, queues: impl Iterator<Item = &'a Queue>) -> Table {
    const COLUMNS: &[&str] = &["Queue", ">Waiting", ">Latency", ">Rate", ">Drains in", ">Listeners", "Filled by", ""];
    let row = |queue: &Queue| {
        let classes =
            queue.classes.iter().take(2).map(|share| format!("{:.60} {:.0}%", share.class, share.share * 100.0));
        vec![
            Cell::text(&queue.name).link("queue", &[("name", &queue.name)]).note(if queue.paused {
                "paused"
            } else {
                ""
            }),
            Cell::count(queue.total()),
            Cell::seconds(Some(queue.latency_s))
                .tone_if(queue.total() == 0, "muted")
                .tone_if(queue.latency_s >= BEHIND, "bad"),
            Cell::text(rate(queue.rate)).tone_if(queue.rate == 0.0, "muted"),
            Cell::seconds(queue.drains_in()),
            Cell::count(queue.listeners).tone_if(queue.listeners == 0 && queue.total() > 0, "bad"),
            Cell::text(Vec::from_iter(classes).join(", ")),
            Cell::buttons(controls(queue)),
        ]
    };
    Table::new(title, COLUMNS, "No queue was found.", queues.map(row))
}

fn controls(queue: &Queue) -> Vec<Form> {
    let (subject, target) = (format!("the queue {}", queue.name), [("queue", &*queue.name)]);
    vec![Form::pause(queue.paused, &subject, &target), Form::limit(&subject, &target)]
}

pub(super) fn keys<'a>(keys: impl Iterator<Item = &'a WaitingKey>) -> Table {
    const COLUMNS: &[&str] = &["Key", "Queue", "Class", ">Waiting", ">Running", ">Longest wait", "Waits for", ""];
    let row = |key: &WaitingKey| {
        let (subject, target) = (format!("the key {}", key.key), [key.subject(), ("key", &key.key)]);
        vec![
            Cell::text(&key.key).link("jobs", &[("place", &format!("queue:{}", key.queue)), target[1]]),
            Cell::text(&key.queue).link("queue", &[("name", &key.queue)]),
            if key.class == "*" { Cell::text("any").tone("muted") } else { Cell::text(&key.class) },
            Cell::count(key.waiting),
            Cell::count(key.running),
            Cell::seconds(Some(key.latency_s)),
            Cell::text(format_args!("its {}", key.waits_for)).tone_if(key.waits_for != "turn", "warn"),
            Cell::buttons([Form::pause(key.waits_for == "pause", &subject, &target), Form::limit(&subject, &target)]),
        ]
    };
    Table::new("The keys with the most waiting jobs", COLUMNS, "", keys.map(row))
}

fn pauses(pauses: &[Pause]) -> Table {
    let row = |pause: &Pause| {
        let within = pause.within.as_ref().map(|(kind, name)| (*kind, name.as_str()));
        let target = Vec::from_iter([(pause.kind, pause.name.as_str())].into_iter().chain(within));
        vec![
            Cell::text(&pause.name)
                .note(within.map(|(kind, name)| format!("in the {kind} {name}")).unwrap_or_default()),
            Cell::text(if pause.kind == "where" { "query" } else { pause.kind }),
            pause.remaining_s.map_or_else(|| Cell::text("until resumed"), |seconds| Cell::seconds(Some(seconds))),
            Cell::buttons([Form::pause(true, &pause.name, &target)]),
        ]
    };
    Table::new("Pauses", &["Name", "Kind", "Lasts", ""], "", pauses.iter().take(ROWS).map(row)).of(pauses.len())
}

fn limits(report: &Report) -> Table {
    let row = |target: &[(&str, &str)], jobs: String, limits: String| {
        let (kind, name) = target[0];
        let reset = Form::new("Reset", "limit", name, &[target, &[("reset", "true")]].concat());
        let buttons = [Form::limit(name, target), reset.asking("It goes back to what the settings say.")];
        vec![Cell::text(name).note(kind), Cell::text(jobs), Cell::text(limits), Cell::buttons(buttons)]
    };
    let of_rule = |rule: &Rule| {
        let (part, jobs) = match (&rule.key, rule.jobs) {
            (Some(key), _) => (Some(("key", key.as_str())), format!("the key {key}")),
            (None, "each_key") => (Some(("each_key", "true")), "each key".into()),
            (None, _) => (None, "all".into()),
        };
        let weight = rule.weight.map(|weight| format!("; weight {weight}")).unwrap_or_default();
        let order = rule.fair_by.as_ref().map(|path| format!(", by {path}")).unwrap_or_default();
        row(
            &Vec::from_iter([(rule.kind, rule.name.as_str())].into_iter().chain(part)),
            jobs + &order,
            format!("{}{weight}", rule.limits),
        )
    };
    let classes = report.held_back.iter().filter(|class| !class.limits.is_none());
    let classes = classes.map(|class| row(&[("class", &class.class)], "all".into(), class.limits.to_string()));
    Table::new("Limits", &["Name", "Jobs", "Limit", ""], "", classes.chain(report.rules.iter().map(of_rule)).take(ROWS))
}
