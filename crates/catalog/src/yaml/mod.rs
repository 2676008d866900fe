//! YAML as Ruby reads it: libyaml's grammar, with Psych's merge keys and scalars.

mod scalar;

use std::collections::HashMap;
use std::rc::Rc;

use libyaml_safer::{Event, EventData, Parser, ScalarStyle};
use serde_json::Value;

use crate::text::MAX_NESTING;

/// Roughly the bytes that a file may come to once its aliases are written out.
const MAX_WEIGHT: usize = 256 << 20;
const NODE_WEIGHT: usize = 32;

/// A value and the line that it starts on. Aliases share their contents.
#[derive(Clone, Debug)]
pub struct Node {
    pub line: u64,
    pub shape: Shape,
    weight: usize,
    height: usize,
}

#[derive(Clone, Debug)]
pub enum Shape {
    /// Only plain text, without quotes or a tag, can be a number, a flag, a symbol or nothing.
    Scalar {
        text: Rc<str>,
        is_plain: bool,
    },
    List(Rc<[Node]>),
    /// Merges are made, and each key is a scalar that is there once.
    Map(Rc<[(Node, Node)]>),
}

/// Reads the first document. Each error and warning names its line.
pub fn parse(text: &str, warnings: &mut Vec<String>) -> Result<Node, String> {
    let text = format!("{text}{}", if text.ends_with('\n') { "" } else { "\n" });
    let mut reader = Reader { parser: Parser::new(), anchors: HashMap::new(), merged: 0, warnings };
    reader.parser.set_input(text.as_bytes());
    let mut document = None;
    loop {
        let event = reader.next()?;
        match event.data {
            EventData::StreamStart { .. } | EventData::DocumentStart { .. } | EventData::DocumentEnd { .. } => {}
            EventData::StreamEnd => return Ok(document.unwrap_or_else(|| Node::scalar(1, "", true))),
            _ if document.is_none() => document = Some(reader.node(event, 0)?),
            _ => {
                let next = reader.node(event, 0)?;
                let warning = format!("line {}: only the first document is read, and this is after a `---`", next.line);
                reader.warnings.extend((!next.is_null()).then_some(warning));
            }
        }
    }
}

impl Node {
    fn scalar(line: u64, text: &str, is_plain: bool) -> Self {
        Self { line, shape: Shape::Scalar { text: text.into(), is_plain }, weight: NODE_WEIGHT + text.len(), height: 0 }
    }

    /// A scalar as it is written.
    pub fn text(&self) -> Option<&str> {
        if let Shape::Scalar { text, .. } = &self.shape { Some(text) } else { None }
    }

    /// The same without a symbol's colon, for a place where only a name can be meant.
    pub fn name(&self) -> Option<&str> {
        match &self.shape {
            Shape::Scalar { text, is_plain: true } => Some(scalar::symbol(text).unwrap_or(text)),
            _ => self.text(),
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(&self.shape, Shape::Scalar { text, is_plain: true } if scalar::value(text).is_null())
    }

    /// A map's keys and values. Anything else has none.
    pub fn members(&self) -> &[(Self, Self)] {
        if let Shape::Map(members) = &self.shape { members } else { &[] }
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        self.members().iter().find(|(name, _)| name.name() == Some(key)).map(|(_, value)| value)
    }

    /// What the value is once Ruby has read it and written it as JSON.
    pub fn to_json(&self) -> Value {
        let key = |key: &Self| match key.to_json() {
            Value::String(text) => text,
            Value::Null => String::new(),
            other => other.to_string(),
        };
        match &self.shape {
            Shape::Scalar { text, is_plain: true } => scalar::value(text),
            Shape::Scalar { text, .. } => (**text).into(),
            Shape::List(items) => items.iter().map(Self::to_json).collect(),
            Shape::Map(members) => members.iter().map(|(name, value)| (key(name), value.to_json())).collect(),
        }
    }

    pub fn fault(&self, cause: impl std::fmt::Display) -> String {
        format!("line {}: {cause}", self.line)
    }
}

struct Reader<'a> {
    parser: Parser<&'a [u8]>,
    anchors: HashMap<String, Node>,
    /// The weight of all that merge keys have copied.
    merged: usize,
    warnings: &'a mut Vec<String>,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<Event, String> {
        self.parser.parse().map_err(|error| {
            let line = error.problem_mark().map(|mark| format!("line {}: ", mark.line + 1)).unwrap_or_default();
            let context = error.context().zip(error.context_mark());
            let context = context.map(|(context, mark)| format!(", {context} from line {}", mark.line + 1));
            let advice =
                if error.problem().contains("expected ':'") { "; a key needs a colon and then a space" } else { "" };
            format!("{line}{}{}{advice}", error.problem(), context.unwrap_or_default())
        })
    }

    /// The next item of a list or map, or `None` at its end.
    fn item(&mut self, depth: usize) -> Result<Option<Node>, String> {
        match self.next()? {
            Event { data: EventData::SequenceEnd | EventData::MappingEnd, .. } => Ok(None),
            event => self.node(event, depth).map(Some),
        }
    }

    fn node(&mut self, event: Event, depth: usize) -> Result<Node, String> {
        let line = event.start_mark.line + 1;
        let too_deep = || format!("line {line}: nested deeper than the limit of {MAX_NESTING}");
        let too_big = || format!("line {line}: its aliases come to more than the limit of {} MiB", MAX_WEIGHT >> 20);
        let (node, anchor) = match event.data {
            EventData::Scalar { anchor, tag, value, style, .. } => {
                (self.scalar(line, &value, tag.as_deref(), style), anchor)
            }
            EventData::Alias { anchor } => {
                let named =
                    self.anchors.get(&anchor).ok_or_else(|| format!("line {line}: no &{anchor} comes before"))?;
                (Node { line, ..named.clone() }, None)
            }
            _ if depth >= MAX_NESTING => return Err(too_deep()),
            EventData::SequenceStart { anchor, .. } => {
                let items: Rc<[_]> =
                    std::iter::from_fn(|| self.item(depth + 1).transpose()).collect::<Result<_, _>>()?;
                (holding(line, Shape::List(items.clone()), items.iter()), anchor)
            }
            EventData::MappingStart { anchor, .. } => {
                let members: Rc<[_]> = self.members(depth + 1)?.into();
                (
                    holding(line, Shape::Map(members.clone()), members.iter().flat_map(|(key, value)| [key, value])),
                    anchor,
                )
            }
            _ => return Err(format!("line {line}: expected a value")),
        };
        self.anchors.extend(anchor.map(|anchor| (anchor, node.clone())));
        match node {
            Node { height, .. } if depth + height > MAX_NESTING => Err(too_deep()),
            Node { weight, .. } if weight.max(self.merged) > MAX_WEIGHT => Err(too_big()),
            node => Ok(node),
        }
    }

    fn scalar(&mut self, line: u64, text: &str, tag: Option<&str>, style: ScalarStyle) -> Node {
        let is_whole =
            !text.is_empty() && text.trim_start_matches(['-', '+']).bytes().all(|byte| byte.is_ascii_digit());
        match tag.and_then(|tag| tag.rsplit([':', '/', '!']).next()) {
            Some("str" | "string") => Node::scalar(line, text, false),
            Some("float") if is_whole => Node::scalar(line, &format!("{text}.0"), true),
            Some("int" | "float" | "bool") => Node::scalar(line, text, true),
            _ if style == ScalarStyle::Plain && is_whole && scalar::value(text).is_f64() => {
                self.warnings
                    .push(format!("line {line}: a number of over 64 bits is rounded; quote it to keep it as text"));
                Node::scalar(line, text, true)
            }
            _ => Node::scalar(line, text, style == ScalarStyle::Plain),
        }
    }

    /// In Ruby the last word wins, whether it is written or merged in.
    fn members(&mut self, depth: usize) -> Result<Vec<(Node, Node)>, String> {
        let (mut members, mut places, mut written) = (Vec::<(Node, Node)>::new(), HashMap::new(), HashMap::new());
        while let Some(key) = self.item(depth)? {
            let value = self.item(depth)?.ok_or_else(|| key.fault("the key has no value"))?;
            let name = key.text().ok_or_else(|| key.fault("a key must be a single value"))?;
            let sources = match &value.shape {
                Shape::List(maps) => Vec::from_iter(maps.iter().rev()),
                _ => vec![&value],
            };
            let is_merge = name == "<<" && sources.iter().all(|source| matches!(source.shape, Shape::Map(_)));
            if let Some(first) = written.insert(name.to_owned(), key.line).filter(|_| !is_merge) {
                self.warnings.push(key.fault(format!("{name:.100} is also at line {first}, and only the last counts")));
            }
            self.merged = self.merged.saturating_add(if is_merge { value.weight } else { 0 });
            let pairs = match is_merge {
                true if self.merged > MAX_WEIGHT => Vec::new(),
                true => sources.into_iter().flat_map(Node::members).cloned().collect(),
                false => vec![(key, value)],
            };
            for pair in pairs {
                let place = *places.entry(pair.0.text().unwrap_or_default().to_owned()).or_insert(members.len());
                if place == members.len() { members.push(pair) } else { members[place] = pair }
            }
        }
        Ok(members)
    }
}

fn holding<'a>(line: u64, shape: Shape, parts: impl Iterator<Item = &'a Node> + Clone) -> Node {
    let weight = parts.clone().fold(NODE_WEIGHT, |sum, part| sum.saturating_add(part.weight));
    Node { line, shape, weight, height: 1 + parts.map(|part| part.height).max().unwrap_or(0) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    fn read(text: &str) -> Result<Value, String> {
        parse(text, &mut Vec::new()).map(|node| node.to_json())
    }

    #[test]
    fn the_last_word_wins_and_a_repeated_key_is_named() {
        let mut warnings = Vec::new();
        let text = "a: &a {x: 1, y: 1}\nb: &b {<<: *a, y: 2}\nc:\n  x: 0\n  <<: [*b, *a]\n  z: 1\n  z: 3";
        assert_eq!(parse(text, &mut warnings).unwrap().to_json()["c"], json!({ "x": 1, "y": 2, "z": 3 }));
        assert_eq!(warnings, ["line 7: z is also at line 6, and only the last counts"]);
    }

    #[test]
    fn the_limits_are_of_what_is_read_and_not_of_its_spelling() {
        let flow = |depth| "[".repeat(depth) + &"]".repeat(depth);
        let block = |depth| String::from_iter((0..depth).map(|level| format!("{}a:\n", " ".repeat(level))));
        for text in [flow(64), block(64), format!("a: '{}'", "[".repeat(99))] {
            assert!(read(&text).is_ok(), "{text}");
        }
        for text in [flow(65), block(65), flow(1_000_000), format!("a: &a {}\nb: [*a]", flow(63))] {
            assert!(read(&text).unwrap_err().contains("nested deeper than the limit of 64"));
        }
        let doubling =
            (1..40).fold("0: &a0 x\n".to_owned(), |text, n| text + &format!("{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
        assert!(read(&doubling).unwrap_err().contains("aliases"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), cases: 20_000, ..ProptestConfig::default() })]

        #[test]
        fn any_text_gives_a_value_or_an_error(text in r#"(- |a|1|: |\n|  |\t|[\[\]{},?|>!%#'"\\:é\x00\x85-]|&a|\*a|<<|---|\\u|%YAML |%TAG |!!str ){0,14}"#) {
            prop_assert!(read(&text).map_or_else(|error| !error.is_empty(), |_| true));
        }

        #[test]
        fn json_reads_as_itself(texts in proptest::collection::vec("[ -~é]{0,6}", 0..3), number: i64) {
            let value = json!({ "texts": texts, "more": [number, null, true, {}] });
            prop_assert_eq!(read(&value.to_string()).unwrap(), value);
        }
    }
}
