//! What a page is made of. Everything here is text, which the one template escapes.

use std::borrow::Borrow;

use askama::Template;
use posse_admin::{brief, grouped};
use posse_job::Timestamp;

use crate::chart::Chart;

/// Longer text in a table is cut.
const MAX_CELL: usize = 160;

#[derive(Template)]
#[template(path = "page.html")]
pub(crate) struct Page {
    pub title: String,
    /// The link in the navigation that it is under.
    pub section: &'static str,
    pub blocks: Vec<Block>,
    pub is_read_only: bool,
    /// Whether it is cheap enough to be fetched again and again.
    pub is_live: bool,
}

pub(crate) enum Block {
    Notices(Vec<Cell>),
    /// Each with its name as its note.
    Figures(Vec<Cell>),
    Charts(Vec<Cell>, Vec<Chart>),
    Table(Table),
    Facts(&'static str, Vec<(String, Cell)>),
    Code(String, String),
    Search(Vec<Field>),
    Buttons(Vec<Form>),
}

pub(crate) struct Table {
    pub title: &'static str,
    /// One that begins with `>` is aligned to the right, and the last may be empty, for buttons.
    pub columns: &'static [&'static str],
    pub rows: Vec<Vec<Cell>>,
    /// What to say in place of no rows, and below some.
    pub empty: &'static str,
    pub footer: String,
}

#[derive(Default)]
pub(crate) struct Cell {
    pub text: String,
    pub href: String,
    /// `good`, `warn`, `bad`, `muted`, `code` or `current`.
    pub tone: &'static str,
    pub note: String,
    pub progress: Option<f64>,
    pub forms: Vec<Form>,
}

/// A button that posts to the API.
pub(crate) struct Form {
    pub label: &'static str,
    pub action: &'static str,
    /// What it acts on, for those who cannot see its row.
    pub subject: String,
    pub hidden: Vec<(String, String)>,
    /// If there are any, the button opens a dialogue for them.
    pub fields: Vec<Field>,
    /// If there is one, it is asked first.
    pub question: String,
}

pub(crate) struct Field {
    pub name: &'static str,
    pub label: &'static str,
    pub hint: &'static str,
    pub value: String,
    pub suggestions: Vec<String>,
}

impl Page {
    fn is_under(&self, href: &str) -> bool {
        self.section == href
    }

    pub const NAVIGATION: [(&str, &str); 8] = [
        ("./", "Overview"),
        ("queues", "Queues"),
        ("classes", "Classes"),
        ("jobs", "Jobs"),
        ("failures", "Failures"),
        ("processes", "Processes"),
        ("batches", "Batches"),
        ("schedule", "Schedule"),
    ];

    pub fn new(section: &'static str, title: impl Into<String>, blocks: impl IntoIterator<Item = Block>) -> Self {
        Self { title: title.into(), section, blocks: blocks.into_iter().collect(), is_read_only: false, is_live: true }
    }
}

impl Table {
    pub fn new(
        title: &'static str,
        columns: &'static [&'static str],
        empty: &'static str,
        rows: impl IntoIterator<Item = Vec<Cell>>,
    ) -> Self {
        Self { title, columns, rows: rows.into_iter().collect(), empty, footer: String::new() }
    }

    /// Says so if it has fewer rows than this.
    pub fn of(self, total: usize) -> Self {
        let footer =
            (self.rows.len() < total).then(|| format!("The first {} of {}.", self.rows.len(), grouped(total as u64)));
        Self { footer: footer.unwrap_or_default(), ..self }
    }

    pub fn block(self) -> Block {
        Block::Table(self)
    }

    /// `None` if it has no rows.
    pub fn if_any(self) -> Option<Block> {
        (!self.rows.is_empty()).then_some(Block::Table(self))
    }

    fn heading(&self, index: &usize) -> &str {
        self.columns.get(*index).map_or("", |column| column.trim_start_matches('>'))
    }

    fn alignment(&self, index: &usize) -> &'static str {
        match self.columns.get(*index) {
            Some(&"") => "actions",
            Some(column) if column.starts_with('>') => "number",
            _ => "words",
        }
    }
}

impl Cell {
    pub fn text(text: impl std::fmt::Display) -> Self {
        let text = text.to_string();
        Self::whole(if text.chars().nth(MAX_CELL).is_some() { format!("{text:.MAX_CELL$}…") } else { text })
    }

    pub fn whole(text: String) -> Self {
        Self { text, ..Self::default() }
    }

    pub fn count(count: impl TryInto<u64>) -> Self {
        let count = count.try_into().unwrap_or(u64::MAX);
        Self::text(grouped(count)).tone_if(count == 0, "muted")
    }

    pub fn seconds(seconds: Option<f64>) -> Self {
        seconds.map_or_else(|| Self::text("–").tone("muted"), |seconds| Self::text(duration(seconds)))
    }

    /// A time in seconds since 1970, as it stands to now.
    pub fn time(at: Option<f64>) -> Self {
        match at.map(|at| at - Timestamp::now().as_secs_f64()) {
            Some(ahead) if ahead > 0.0 => Self::text(format_args!("in {}", brief(ahead.ceil()))),
            Some(ahead) => Self::text(format_args!("{} ago", brief(-ahead.ceil() + 0.0))),
            None => Self::seconds(None),
        }
    }

    pub fn buttons(forms: impl IntoIterator<Item = Form>) -> Self {
        Self { forms: forms.into_iter().collect(), ..Self::default() }
    }

    pub fn link(self, page: &str, params: &[(&str, &str)]) -> Self {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(params).finish();
        Self { href: if query.is_empty() { page.into() } else { format!("{page}?{query}") }, ..self }
    }

    pub fn tone(self, tone: &'static str) -> Self {
        Self { tone, ..self }
    }

    pub fn tone_if(self, holds: bool, tone: &'static str) -> Self {
        if holds { self.tone(tone) } else { self }
    }

    pub fn note(self, note: impl std::fmt::Display) -> Self {
        Self { note: Self::text(note).text, ..self }
    }
}

impl Form {
    pub fn new(label: &'static str, action: &'static str, subject: &str, hidden: &[(&str, &str)]) -> Self {
        let hidden = hidden.iter().map(|(name, value)| ((*name).into(), (*value).into())).collect();
        Self {
            label,
            action,
            subject: format!("{subject:.MAX_CELL$}"),
            hidden,
            fields: Vec::new(),
            question: String::new(),
        }
    }

    pub fn asking(self, question: impl Into<String>) -> Self {
        Self { question: question.into(), ..self }
    }

    pub fn pause(is_paused: bool, subject: &str, target: &[(&str, &str)]) -> Self {
        if is_paused {
            return Self::new("Resume", "resume", subject, target);
        }
        let fields = vec![Field::new("for", "For how long", "30m; empty is until resumed")];
        Self { fields, ..Self::new("Pause", "pause", subject, target) }
    }

    pub fn limit(subject: &str, target: &[(&str, &str)]) -> Self {
        let fields = vec![
            Field::new("concurrency", "Jobs at once", "2, or none"),
            Field::new("rate", "Starts", "100/minute, or none"),
        ];
        Self { fields, ..Self::new("Limit", "limit", subject, target) }
    }

    fn needs_dialogue(&self) -> bool {
        !(self.fields.is_empty() && self.question.is_empty())
    }
}

impl Field {
    pub fn new(name: &'static str, label: &'static str, hint: &'static str) -> Self {
        Self { name, label, hint, value: String::new(), suggestions: Vec::new() }
    }
}

pub(crate) fn duration(seconds: f64) -> String {
    match seconds * 1000.0 {
        0.0 => "0s".into(),
        ..1.0 => "<1ms".into(),
        millis @ ..999.5 => format!("{millis:.0}ms"),
        ..9950.0 => format!("{seconds:.1}s"),
        _ => brief(seconds),
    }
}

pub(crate) fn rate(per_second: f64) -> String {
    match per_second {
        0.0 => "0/s".into(),
        ..0.1 => format!("{:.1}/min", per_second * 60.0),
        ..10.0 => format!("{per_second:.1}/s"),
        _ => format!("{}/s", grouped(per_second.round() as u64)),
    }
}
