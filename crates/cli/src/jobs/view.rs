//! `posse jobs list` and `show`.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::process::ExitCode;

use clap::Args;
use posse_admin::Filter;
use posse_catalog::text::printable;
use posse_job::{Job, json_text};

use crate::common::Common;
use crate::console::Console;
use crate::terminal::{self, Style, paint, remark, table};

const DEFAULT_LIMIT: usize = 100;
/// A long table is aligned and printed in parts, so memory stays flat.
const PAGE_ROWS: usize = 1000;

#[derive(Args)]
pub struct View {
    /// Stop after N jobs; 0 is no limit [default: 100, or no limit with --json]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Show arguments as they are, not filtered as in the log
    #[arg(long, alias = "args", alias = "show-args", alias = "unfiltered")]
    arguments: bool,
    /// Print a JSON array of payloads, each with its `place` and `time`
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    filter: Filter,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    Row,
    Whole,
}

impl View {
    pub fn execute(self, detail: Detail) -> anyhow::Result<ExitCode> {
        let Self { limit, arguments, json, mut filter, common } = self;
        let limit = Some(limit.unwrap_or(if json { 0 } else { DEFAULT_LIMIT })).filter(|limit| *limit > 0);
        let mut printer = Printer { detail, is_json: json, count: 0, rows: Vec::new() };
        let (mut printed, mut has_more) = (Ok(()), false);

        Console::run(common, async |admin, console| {
            let mut running = Vec::new();
            if detail == Detail::Whole {
                admin.find_jids(&mut filter).await?;
            }
            if detail == Detail::Whole && !filter.jid.is_empty() {
                running = admin.running_jobs(&filter, arguments).await?;
            }
            let mut visit = |job: Job| {
                has_more = Some(printer.count) == limit;
                if !has_more {
                    printed = printer.add(&job, console);
                }
                if has_more || printed.is_err() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            // A job that waits in a pool is among both.
            let stored = |job: Job| {
                running.retain(|other| other.jid() != job.jid());
                visit(job)
            };
            admin.jobs(&filter, arguments, stored).await?;
            _ = running.into_iter().try_for_each(visit);
            Ok(())
        })?;
        printed.and_then(|()| printer.finish())?;
        anyhow::ensure!(
            printer.count > 0 || detail == Detail::Row,
            "no stored job matches, and no running one; it may be done"
        );
        if has_more {
            remark(format_args!("These are the first {}; --limit 0 shows all.", printer.count));
        } else if printer.count == 0 && !json {
            remark("No job matches.");
        }
        Ok(ExitCode::SUCCESS)
    }
}

struct Printer {
    detail: Detail,
    is_json: bool,
    count: usize,
    rows: Vec<[String; 6]>,
}

impl Printer {
    fn add(&mut self, job: &Job, console: &Console) -> io::Result<()> {
        self.count += 1;
        let mut out = Vec::new();
        if self.is_json {
            out.push(if self.count == 1 { b'[' } else { b',' });
            terminal::json(&mut out, job.as_str())?;
        } else if self.detail == Detail::Whole {
            out.extend((self.count > 1).then_some(b'\n'));
            whole(&mut out, job)?;
        } else {
            self.rows.push(row(job));
            if self.rows.len() == PAGE_ROWS {
                self.flush(&mut out)?;
            }
        }
        if out.is_empty() { Ok(()) } else { console.print(&out) }
    }

    fn finish(&mut self) -> io::Result<()> {
        match self.is_json {
            true => writeln!(io::stdout(), "{}]", if self.count == 0 { "[" } else { "" }),
            false => self.flush(&mut io::stdout()),
        }
    }

    fn flush(&mut self, out: &mut impl Write) -> io::Result<()> {
        table(out, ["JID", "CLASS", "PLACE", "TIME", "ARGUMENTS", "ERROR"], self.rows.drain(..))
    }
}

fn row(job: &Job) -> [String; 6] {
    let text = |key| job.text(key).unwrap_or_default();
    let error = job.text("error_class").map(|class| format!("{class}: {}", text("error_message"))).unwrap_or_default();
    let place = job.text("reason").map_or(text("place"), |reason| format!("{} ({reason})", text("place")).into());
    [job.jid(), job.class(), place, text("time"), job.args().into(), error.into()]
        .map(|cell| if cell.chars().nth(200).is_some() { format!("{cell:.200}…") } else { cell.into_owned() })
}

fn whole(out: &mut impl Write, job: &Job) -> io::Result<()> {
    for (key, raw) in job.members() {
        let frames = (key == "error_backtrace").then(|| serde_json::from_str::<Vec<String>>(raw).ok()).flatten();
        let lines = frames.unwrap_or_else(|| vec![json_text(raw).unwrap_or(raw.into()).into_owned()]);
        let lines: Vec<_> = lines.iter().map(|line| printable(line)).collect();
        let name = paint(Style::Bold, &format!("{:18}", printable(key)));
        writeln!(out, "{name} {}", lines.join(&format!("\n{:19}", "")))?;
    }
    Ok(())
}
