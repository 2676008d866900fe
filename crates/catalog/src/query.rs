//! GitLab's worker matching query: `urgency=high&resource_boundary!=cpu|tags=network`.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use nom::branch::alt;
use nom::bytes::complete::{tag, take_while1};
use nom::character::complete::{char, multispace0};
use nom::combinator::{cut, eof, not, opt, value};
use nom::multi::separated_list1;
use nom::sequence::{delimited, terminated};
use nom::{IResult, Parser};
use serde::{Deserialize, Serialize};

use crate::{Catalog, Entry, closest, text};

/// A parsed query: alternatives (`|`) of terms that must all hold (`&`).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Query(Vec<Vec<Term>>);

#[derive(Clone, Debug, PartialEq)]
struct Term {
    attribute: Attribute,
    negated: bool,
    values: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Attribute {
    Name,
    WorkerName,
    FeatureCategory,
    Urgency,
    ResourceBoundary,
    Tags,
    QueueNamespace,
    HasExternalDependencies,
}

impl Attribute {
    const ALL: [(&str, Self); 8] = [
        ("name", Self::Name),
        ("worker_name", Self::WorkerName),
        ("feature_category", Self::FeatureCategory),
        ("urgency", Self::Urgency),
        ("resource_boundary", Self::ResourceBoundary),
        ("tags", Self::Tags),
        ("queue_namespace", Self::QueueNamespace),
        ("has_external_dependencies", Self::HasExternalDependencies),
    ];

    fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }

    fn equals(self, entry: &Entry, value: &str) -> bool {
        let is = |attribute: &Option<String>| attribute.as_deref() == Some(value);
        match self {
            Self::Name => &*entry.name == value,
            Self::WorkerName => is(&entry.worker_name),
            Self::FeatureCategory => is(&entry.feature_category),
            Self::Urgency => is(&entry.urgency),
            Self::ResourceBoundary => is(&entry.resource_boundary),
            Self::Tags => entry.tags.iter().any(|tag| tag == value),
            Self::QueueNamespace => is(&entry.queue_namespace),
            // As upstream, every text but `true` means false.
            Self::HasExternalDependencies => entry.has_external_dependencies == Some(value == "true"),
        }
    }
}

impl Query {
    /// Whether the query selects this worker.
    pub fn matches(&self, entry: &Entry) -> bool {
        let holds = |term: &Term| term.values.iter().any(|value| term.attribute.equals(entry, value)) != term.negated;
        self.0.iter().any(|terms| terms.iter().all(holds))
    }

    /// Whether this is `*`.
    pub fn is_wildcard(&self) -> bool {
        self.0.iter().any(Vec::is_empty)
    }

    /// A sentence for each value that is probably not what was meant.
    pub fn warnings(&self, catalog: &Catalog) -> Vec<String> {
        let pairs = self.0.iter().flatten().flat_map(|term| term.values.iter().map(|value| (term.attribute, value)));
        pairs
            .filter_map(|(attribute, value)| {
                let name = attribute.name();
                if attribute == Attribute::HasExternalDependencies {
                    (value != "true" && value != "false").then(|| format!("{name}={value} is read as {name}=false"))
                } else {
                    let known = catalog.entries().iter().any(|entry| attribute.equals(entry, value));
                    (!known).then(|| format!("no worker in the catalogue has {name}={value}"))
                }
            })
            .collect()
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_wildcard() {
            return f.write_str("*");
        }
        let term =
            |t: &Term| format!("{}{}={}", t.attribute.name(), if t.negated { "!" } else { "" }, t.values.join(","));
        let clauses: Vec<_> = self.0.iter().map(|terms| terms.iter().map(term).collect::<Vec<_>>().join("&")).collect();
        f.write_str(&clauses.join("|"))
    }
}

impl From<Query> for String {
    fn from(query: Query) -> Self {
        query.to_string()
    }
}

impl TryFrom<String> for Query {
    type Error = QueryError;

    fn try_from(source: String) -> Result<Self, QueryError> {
        source.parse()
    }
}

impl FromStr for Query {
    type Err = QueryError;

    fn from_str(source: &str) -> Result<Self, QueryError> {
        if source.trim() == "*" {
            return Ok(Self(vec![Vec::new()]));
        }
        let fault = match query(source) {
            Ok((_, query)) => return Ok(query),
            Err(nom::Err::Error(fault) | nom::Err::Failure(fault)) => fault,
            Err(nom::Err::Incomplete(_)) => Fault { rest: "", problem: "the query is cut short".into() },
        };
        let start = source.len() - fault.rest.len();
        let word = fault.rest.find(|c| !in_value(c)).unwrap_or(fault.rest.len());
        let problem = match fault.rest.chars().next().and_then(|c| text::damage(&c.to_string())) {
            Some(damage) => format!("the query {damage}"),
            None => fault.problem,
        };
        Err(QueryError { source_text: source.to_owned(), span: start..start + word, problem })
    }
}

/// Why a query cannot be read. It displays as the query with the fault underlined.
#[derive(Debug, thiserror::Error)]
pub struct QueryError {
    source_text: String,
    span: Range<usize>,
    problem: String,
}

impl QueryError {
    /// The position of the fault in characters, from 1.
    pub fn column(&self) -> usize {
        self.source_text[..self.span.start].chars().count() + 1
    }
}

impl fmt::Display for QueryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = format!("invalid query at column {}: {}", self.column(), self.problem);
        let snippet = Snippet::source(&self.source_text).annotation(AnnotationKind::Primary.span(self.span.clone()));
        f.write_str(&Renderer::plain().render(&[Level::ERROR.no_name().primary_title(title).element(snippet)]))
    }
}

struct Fault<'a> {
    rest: &'a str,
    problem: String,
}

impl<'a> nom::error::ParseError<&'a str> for Fault<'a> {
    fn from_error_kind(rest: &'a str, _: nom::error::ErrorKind) -> Self {
        Self { rest, problem: String::new() }
    }

    fn append(_: &'a str, _: nom::error::ErrorKind, other: Self) -> Self {
        other
    }
}

type Parsed<'a, T> = IResult<&'a str, T, Fault<'a>>;

/// Commits to `parser`, and says what was `expected` if it fails.
fn expect<'a, T>(
    expected: &'static str,
    parser: impl Parser<&'a str, Output = T, Error = Fault<'a>>,
) -> impl FnMut(&'a str) -> Parsed<'a, T> {
    let mut parser = cut(delimited(multispace0, parser, multispace0));
    move |input| parser.parse(input).map_err(|e| e.map(|f| Fault { problem: format!("expected {expected}"), ..f }))
}

fn in_value(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | ':' | '-' | '.')
}

fn query(input: &str) -> Parsed<'_, Query> {
    let between = |operator| terminated(char(operator), not((multispace0, eof)));
    let (rest, clauses) = separated_list1(between('|'), separated_list1(between('&'), term)).parse(input)?;
    let (rest, _) = opt(alt((char('|'), char('&')))).parse(rest)?;
    let (rest, _) = expect("`,`, `&`, `|` or the end of the query", eof)(rest)?;
    Ok((rest, Query(clauses)))
}

fn term(input: &str) -> Parsed<'_, Term> {
    let (rest, attribute) = attribute(input.trim_start())?;
    let (rest, negated) = expect("`=` or `!=`", alt((value(true, tag("!=")), value(false, tag("=")))))(rest)?;
    let (rest, values) = separated_list1(char(','), expect("a value", take_while1(in_value))).parse(rest)?;
    Ok((rest, Term { attribute, negated, values: values.into_iter().map(str::to_owned).collect() }))
}

fn attribute(input: &str) -> Parsed<'_, Attribute> {
    let (rest, typed) = expect("an attribute, as in `urgency=high`", take_while1(in_value))(input)?;
    if let Some((_, attribute)) = Attribute::ALL.iter().find(|(name, _)| *name == typed) {
        return Ok((rest, *attribute));
    }
    let names = Attribute::ALL.map(|(name, _)| name);
    let abbreviated = || names.into_iter().find(|name| typed.len() > 2 && name.contains(typed));
    let advice = match closest(typed, names).or_else(abbreviated) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => format!("the attributes are {}", names.join(", ")),
    };
    Err(nom::Err::Failure(Fault { rest: input, problem: format!("unknown attribute `{typed}`; {advice}") }))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn an_error_points_at_its_column() {
        for (source, column, words) in [
            ("urgncy=high", 1, "did you mean `urgency`?"),
            ("urgency=high& category=x", 15, "did you mean `feature_category`?"),
            ("weight=1", 1, "the attributes are"),
            ("", 1, "expected an attribute"),
            ("|urgency=high", 1, "expected an attribute"),
            ("urgency=high||urgency=low", 14, "expected an attribute"),
            ("urgency", 8, "expected `=` or `!=`"),
            ("urgency==high", 9, "expected a value"),
            ("urgency=high,", 14, "expected a value"),
            ("urgency=high*", 13, "the end of the query"),
            ("urgency=high low", 14, "the end of the query"),
            ("“urgency=high”", 1, "curly quotes"),
        ] {
            let error = source.parse::<Query>().unwrap_err();
            assert_eq!(error.column(), column, "{error}");
            assert!(error.to_string().contains(words), "{error}");
        }
    }

    #[test]
    fn and_binds_tighter_than_or() {
        let catalog =
            Catalog::parse("[{name: a, urgency: high}, {name: b, tags: [x]}, {name: c, urgency: ~}]").unwrap();
        let select = |source: &str| -> String {
            let query: Query = source.parse().unwrap();
            catalog.entries().iter().filter(|entry| query.matches(entry)).map(|entry| &*entry.name).collect()
        };
        assert_eq!(select("name=c|urgency=low&tags=x"), "bc");
        assert_eq!(select("urgency != high, low &"), "c");
        assert_eq!(select(" * "), "abc");
    }

    fn queries() -> impl Strategy<Value = Query> {
        let term = (0..8usize, any::<bool>(), vec("[a-zA-Z0-9_:.-]{1,8}", 1..4))
            .prop_map(|(index, negated, values)| Term { attribute: Attribute::ALL[index].1, negated, values });
        vec(vec(term, 1..4), 1..4).prop_map(Query)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

        #[test]
        fn a_query_survives_printing_and_spacing(query in queries(), space in "[ \t]{0,2}", tail in "[|&]?") {
            let spaced = ["|", "&", ",", "!="].iter().fold(query.to_string(), |text, operator| {
                text.replace(operator, &format!("{space}{operator}{space}"))
            });
            prop_assert_eq!(format!("{space}{spaced}{tail}{space}").parse::<Query>().unwrap(), query);
        }

        #[test]
        fn any_text_parses_or_is_refused_within_it(source in r"(urgency|tags|[=!&|,* \n]|\PC){0,12}") {
            match source.parse::<Query>() {
                Ok(query) => prop_assert_eq!(query.to_string().parse::<Query>().unwrap(), query),
                Err(error) => {
                    prop_assert!(error.column() <= source.chars().count() + 1);
                    prop_assert!(error.to_string().contains("column"));
                }
            }
        }
    }
}
