//! Finding jobs, one job, and the groups of those that have failed.

use posse_admin::{FailureGroup, Filter, counted};
use posse_job::{Job, json_text};

use super::{caveats, search, trouble};
use crate::page::{Block, Cell, Field, Form, Page, Table};
use crate::visit::{Fault, Params, Visit};

const GROUPS: usize = 100;
/// A larger payload is cut.
const MAX_PAYLOAD: usize = 60_000;

pub(super) async fn list(visit: &mut Visit) -> Result<Page, Fault> {
    let places = ["running", "schedule", "retry", "dead"].map(String::from).into();
    let fields = [
        Field { suggestions: places, ..Field::new("place", "Place", "a queue, retry, dead…") },
        Field::new("class", "Class", ""),
        Field::new("error", "Error", "a part of it"),
        Field::new("error_class", "Error class", "all of it"),
        Field::new("jid", "Jid", ""),
        Field::new("key", "Key", ""),
        Field::new("batch", "Batch", ""),
        Field::new("where", "Worker query", "urgency=high"),
    ];
    let form = search(&visit.params, fields);
    let found = match visit.filter() {
        Ok(filter) => visit.jobs(&filter).await,
        Err(fault) => Err(fault),
    };
    let (jobs, has_more) = match found {
        Err(fault) if fault.status.is_client_error() => {
            return Ok(Page::new("jobs", "Jobs", [form, trouble(fault.text)]));
        }
        found => found?,
    };
    let mut table = Table::new(
        "Matches",
        &["Job", "Place", ">Time", "Arguments", "Error", ""],
        "No job matches.",
        jobs.iter().map(row),
    );
    let params = visit.params.without(&["limit", "thorough"]);
    if has_more {
        table.footer = format!("These are the first {}.", jobs.len());
    }
    let place = if jobs.is_empty() || params.get("place") == "running" { None } else { Some(params.get("place")) };
    let buttons = place.filter(|_| !params.0.is_empty()).map(|place| {
        let forms = actions(place, "every match", &params.pairs(), true);
        Vec::from_iter(forms.into_iter().map(|form| Form {
            label: label_for_all(form.label),
            subject: format!("that match {}", in_words(&params)),
            ..form
        }))
    });
    Ok(Page::new(
        "jobs",
        "Jobs",
        [form, caveats(visit, "jobs"), Block::Buttons(buttons.unwrap_or_default()), table.block()],
    ))
}

/// As in `place dead and class MailWorker`.
fn in_words(filter: &Params) -> String {
    let parts = filter.pairs().into_iter().map(|(name, value)| format!("{} {value:.200}", name.replace('_', " ")));
    Vec::from_iter(parts).join(" and ")
}

fn label_for_all(label: &str) -> &'static str {
    match label {
        "Retry" => "Retry all",
        "Run now" => "Run all now",
        "Delete" => "Delete all",
        _ => "Cancel all",
    }
}

/// What can be done to the jobs that `target` names in this place.
fn actions(place: &str, subject: &str, target: &[(&str, &str)], are_many: bool) -> Vec<Form> {
    let form = |label, action, question: &str| Form::new(label, action, subject, target).asking(question);
    let scope = if are_many { "This is for every match, shown or not. " } else { "" };
    let cancel = form(
        "Cancel",
        "jobs/cancel",
        &format!("{scope}A cancelled job is stopped, and is not retried. Dead jobs stay."),
    );
    let delete = form("Delete", "jobs/delete", &format!("{scope}A deleted job is gone for good."));
    match place {
        "dead" | "retry" => vec![form("Retry", "jobs/retry", scope), delete],
        "schedule" => vec![form("Run now", "jobs/retry", scope), cancel],
        _ => vec![cancel],
    }
}

/// Where to look for it again.
fn target(job: &Job) -> Vec<(&'static str, String)> {
    let place = job.text("place").unwrap_or_default();
    let place = match place.split_once(':') {
        Some((_, queue)) => Some(format!("queue:{queue}")),
        None => ["schedule", "retry", "dead"].contains(&&*place).then(|| place.to_string()),
    };
    [("jid", job.jid().into_owned())].into_iter().chain(place.map(|place| ("place", place))).collect()
}

fn buttons(job: &Job) -> Vec<Form> {
    let target = target(job);
    let target = Vec::from_iter(target.iter().map(|(name, value)| (*name, value.as_str())));
    // With no jid, the action would be for its whole place.
    let subject = format!("{:.100} {:.50}", job.class(), job.jid());
    if job.jid().is_empty() {
        Vec::new()
    } else {
        actions(&job.text("place").unwrap_or_default(), &subject, &target, false)
    }
}

fn time(job: &Job) -> Cell {
    Cell::time(
        job.text("time").and_then(|time| time.parse::<jiff::Timestamp>().ok()).map(|time| time.as_second() as f64),
    )
}

fn row(job: &Job) -> Vec<Cell> {
    let (text, target) = (|key| job.text(key).unwrap_or_default(), target(job));
    let target = Vec::from_iter(target.iter().map(|(name, value)| (*name, value.as_str())));
    let name = Cell::text(job.class()).note(job.jid());
    vec![
        if job.jid().is_empty() { name } else { name.link("job", &target) },
        Cell::text(text("place")).note(job.text("posse_key").map(|key| format!("key {key}")).unwrap_or_default()),
        time(job),
        Cell::text(job.args()).tone("code"),
        Cell::text(text("error_class")).tone("bad").note(text("error_message")),
        Cell::buttons(buttons(job)),
    ]
}

pub(super) async fn one(visit: &mut Visit) -> Result<Page, Fault> {
    let filter = visit.filter()?;
    let mut found = if filter.jid.is_empty() { None } else { visit.jobs(&filter).await?.0.pop() };
    if found.is_none() && !filter.jid.is_empty() && !filter.places.is_empty() && visit.progress.shortfall().is_none() {
        found = visit.jobs(&Filter { places: Vec::new(), ..filter }).await?.0.pop();
    }
    let Some(job) = found else {
        let gone = Block::Notices(vec![
            Cell::text("No job with this jid was found. It may be done, or cancelled.").tone("muted"),
        ]);
        return Ok(Page::new("jobs", "A job", [gone, caveats(visit, "job")]));
    };
    let text = |key| job.text(key).map(|text| text.into_owned());
    let facts = [
        ("Jid", Some(Cell::text(job.jid()).tone("code"))),
        ("State", Some(Cell::text(why(&job)))),
        ("Time", Some(time(&job).note(text("time").unwrap_or_default()))),
        ("Queue", Some(Cell::text(job.queue()).link("queue", &[("name", &job.queue())]))),
        ("Key", text("posse_key").map(Cell::text)),
        ("Batch", text("bid").map(|bid| Cell::text(&bid).tone("code").link("batch", &[("bid", &bid)]))),
        ("Process", text("process").map(|process| Cell::text(process).tone("code"))),
        ("Failures", job.get::<u64>("retry_count").map(|count| Cell::count(count.saturating_add(1)))),
        (
            "Error",
            text("error_class").map(|class| {
                Cell::whole(format!("{class:.200}: {:.2000}", text("error_message").unwrap_or_default())).tone("bad")
            }),
        ),
    ];
    let trace = text("process")
        .map(|process| Form::new("Get a backtrace", "processes/backtraces", "of it", &[("identity", &process)]));
    let live = visit.store.backtrace(&job.jid()).await?.filter(|_| trace.is_some());
    let blocks = [
        Some(Block::Buttons(trace.into_iter().chain(buttons(&job)).collect())),
        Some(Block::Facts(
            "Where it stands",
            facts.into_iter().filter_map(|(name, cell)| Some((name.into(), cell?))).collect(),
        )),
        live.map(|(at, frames)| Block::Code(format!("Where it was {}", Cell::time(Some(at)).text), frames.join("\n"))),
        job.get::<Vec<String>>("error_backtrace")
            .map(|frames| Block::Code("The error's backtrace".into(), frames.join("\n"))),
        Some(Block::Code("Payload".into(), payload(&job))),
    ];
    Ok(Page::new("jobs", format!("{:.200}", job.class()), blocks.into_iter().flatten()))
}

fn why(job: &Job) -> String {
    let place = job.text("place").unwrap_or_default();
    let words = match (job.text("reason").as_deref(), &*place) {
        (Some("pause_or_limit"), _) => "Held back by a pause or a limit on its class.",
        (Some("turn_or_limit"), _) => "Held back until its key has a turn, room under its limit, and no pause.",
        (Some("crashes"), _) => "It was running at several crashes, and waits to run with fewer others.",
        (Some("empty_runner"), _) => "It was running at several crashes, and waits for a runner to itself.",
        (Some("client_middleware"), _) => "It is due, and waits to pass through the app's client middleware.",
        (Some("recovery"), _) => "Its pool has stopped answering. Any other pool will return it to its queue.",
        (Some("same_jid"), _) => "It waits for the end of a run with the same jid.",
        (Some("hooks"), _) => "It has failed, and waits for a thread on which its class can hear of that.",
        (Some(_), _) => "It has ended, and Redis refuses to store the outcome.",
        (None, "running") => "Running.",
        (None, "schedule") => "Scheduled: its time has not come.",
        (None, "retry") => "It has failed, and waits for its next try.",
        (None, "dead") => "Dead: it has no tries left.",
        (None, _) => "In its queue, behind other jobs or a pause, or with no free thread that listens.",
    };
    words.into()
}

/// One key to a line, without those that were added for showing it.
fn payload(job: &Job) -> String {
    const SHOWN_ABOVE: [&str; 6] = ["place", "time", "reason", "process", "posse_key", "error_backtrace"];
    let members = job.members().filter(|(key, _)| !SHOWN_ABOVE.contains(key));
    let lines = members.map(|(key, raw)| format!("{key}: {}\n", json_text(raw).unwrap_or(raw.into())));
    format!("{:.MAX_PAYLOAD$}", String::from_iter(lines).trim_end())
}

pub(super) async fn failures(visit: &mut Visit) -> Result<Page, Fault> {
    const COLUMNS: &[&str] = &["Class", "Error", ">Jobs", ">Latest", ""];
    let filter = visit.filter()?;
    let groups = visit.admin().failures(&filter).await?;
    let table = |title, place: &str, empty| {
        let groups = Vec::from_iter(groups.iter().filter(|group| group.place == place));
        Table::new(title, COLUMNS, empty, groups.iter().take(GROUPS).map(|group| group_row(group)))
            .of(groups.len())
            .block()
    };
    let blocks = [
        caveats(visit, "failures"),
        table("Dead", "dead", "No job is dead."),
        table("To retry", "retry", "No job awaits a retry."),
    ];
    Ok(Page::new("failures", "Failures", blocks))
}

fn group_row(group: &FailureGroup) -> Vec<Cell> {
    let target = [("place", group.place.as_str()), ("class", &group.class), ("error_class", &group.error_class)];
    let subject = format!("{} of {} with {}", counted(group.jobs, "job"), group.class, group.error_class);
    // An empty parameter is no filter, so the action would reach the class's other groups.
    let can_be_named = !group.class.is_empty() && !group.error_class.is_empty();
    vec![
        if can_be_named { Cell::text(&group.class).link("jobs", &target) } else { Cell::text(&group.class) },
        Cell::text(&group.error_class).tone("bad").note(&group.error_message),
        Cell::count(group.jobs),
        Cell::time(group.last_failed_at),
        Cell::buttons(actions(&group.place, &subject, &target, true).into_iter().filter(|_| can_be_named)),
    ]
}
