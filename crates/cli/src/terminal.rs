//! Output for people: aligned tables, progress bars, and colour only on a terminal.

use std::io::{self, IsTerminal, Write};

use indicatif::{ProgressBar, ProgressStyle};
pub use posse_admin::brief;
use posse_catalog::text::{acts, printable};

/// A wider cell pushes the rest of its row along, rather than widening the column.
const MAX_COLUMN: usize = 60;

#[derive(Clone, Copy)]
pub enum Style {
    Bold = 1,
    Red = 31,
    Yellow = 33,
}

pub fn paint(style: Style, text: &str) -> String {
    let has_colour = io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    if has_colour { format!("\x1b[{}m{text}\x1b[0m", style as u8) } else { text.to_owned() }
}

/// Writes a table, unless it has no rows. A heading that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(
    out: &mut impl Write,
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    if rows.is_empty() {
        return Ok(());
    }
    rows.insert(0, headings.map(|heading| heading.trim_start_matches('>').to_owned()));
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).filter(|width| *width <= MAX_COLUMN).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    for (index, row) in rows.iter().enumerate() {
        let cells =
            row.iter().zip(widths).zip(headings).map(|((cell, width), heading)| match heading.starts_with('>') {
                true => format!("{cell:>width$}"),
                false => format!("{cell:width$}"),
            });
        let line = cells.collect::<Vec<_>>().join("  ");
        writeln!(out, "{}", if index == 0 { paint(Style::Bold, line.trim_end()) } else { line.trim_end().to_owned() })?;
    }
    Ok(())
}

/// A [`table`] and a blank line, or nothing.
pub fn section<const N: usize>(
    out: &mut impl Write,
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_none() { Ok(()) } else { table(out, headings, rows).and_then(|()| writeln!(out)) }
}

/// Prints a value as indented [`json`].
pub fn print_json(value: &impl serde::Serialize) -> io::Result<()> {
    json(&mut io::stdout(), &serde_json::to_string_pretty(value)?)
}

/// Writes valid JSON and a newline, escaping what JSON allows in a string but a terminal would act on.
pub fn json(out: &mut impl Write, json: &str) -> io::Result<()> {
    let mut safe = String::with_capacity(json.len() + 1);
    for c in json.chars() {
        match c {
            '\r' | '\t' => safe.push(' '),
            c if c != '\n' && acts(c) => safe += &format!("\\u{:04x}", u32::from(c)),
            c => safe.push(c),
        }
    }
    writeln!(out, "{safe}")
}

/// A bar on standard error, shown only if that is a terminal.
pub fn progress(verb: &'static str, total: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}, {eta} left");
    ProgressBar::new(total as u64).with_message(verb).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Says something on standard error, where a closed pipe does not matter.
pub fn remark(text: impl std::fmt::Display) {
    _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}
