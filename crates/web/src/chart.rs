//! Charts of the history, as shapes in a square of 100 that the page stretches.

use posse_store::Point;

pub(crate) struct Chart {
    pub title: &'static str,
    pub tone: &'static str,
    pub latest: String,
    pub top: String,
    /// The same, for those who cannot see it.
    pub summary: String,
    pub start: String,
    /// Paths, broken where no daemon was up.
    pub line: String,
    pub area: String,
    /// How far along each reload was.
    pub reloads: Vec<String>,
}

impl Chart {
    /// `value` is `None` where nothing is known.
    pub fn new(
        (title, tone): (&'static str, &'static str),
        (points, span): (&[Point], &str),
        value: impl Fn(&Point) -> Option<f64>,
        show: impl Fn(f64) -> String,
    ) -> Self {
        let values = Vec::from_iter(points.iter().map(value));
        let peak = values.iter().flatten().fold(0.0, |peak: f64, value| peak.max(*value));
        let (top, width) = (round_up(peak), 100.0 / values.len().max(1) as f64);
        let (mut line, mut area) = (String::new(), String::new());
        let numbered = Vec::from_iter(values.iter().enumerate());
        for stretch in numbered.split(|(_, value)| value.is_none()).filter(|stretch| !stretch.is_empty()) {
            let height = |value: &Option<f64>| 100.0 - value.unwrap_or_default() / top * 100.0;
            let (first, last) = (stretch[0], stretch[stretch.len() - 1]);
            let (left, right) = (first.0 as f64 * width, (last.0 + 1) as f64 * width);
            let middles = stretch.iter().map(|(index, value)| ((*index as f64 + 0.5) * width, height(value)));
            let corners = [(left, height(first.1))].into_iter().chain(middles).chain([(right, height(last.1))]);
            let path = Vec::from_iter(corners.map(|(x, y)| format!("{x:.2} {y:.2}"))).join("L");
            line += &format!("M{path}");
            area += &format!("M{left:.2} 100L{path}L{right:.2} 100Z");
        }
        let latest = values.iter().rev().take(3).flatten().next().map_or_else(|| "–".into(), |value| show(*value));
        let reloads = points.iter().enumerate().filter(|(_, point)| point.reloads > 0);
        Self {
            summary: format!("{title}: {latest} now, and at most {}", show(peak)),
            start: format!("{span} ago"),
            reloads: reloads.map(|(index, _)| format!("{:.2}", (index as f64 + 0.5) * width)).collect(),
            top: show(top),
            title,
            tone,
            latest,
            line,
            area,
        }
    }
}

/// To 1, 2 or 5 times a power of ten, and at least 1.
fn round_up(peak: f64) -> f64 {
    let power = 10f64.powf(peak.max(1.0).log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power).find(|top| *top >= peak).unwrap_or(10.0 * power)
}
