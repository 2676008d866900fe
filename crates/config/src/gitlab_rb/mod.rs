//! Reads `gitlab.rb` without running it.
//!
//! Ruby's own parser gives the tree, and the plain parts of it are evaluated. Anything else is not an error in
//! itself, since most of the file is about the rest of GitLab. It only marks as unknown the settings and variables that
//! it may change, and the error comes when somebody asks for one of those.

mod evaluate;
mod flatten;
mod methods;
mod syntax;
mod unknown;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use posse_catalog::text;
use ruby_prism::{Node, Options};
use serde_json::Value;

pub use self::flatten::flatten;
use crate::Error;

/// How many files, and strings given to `eval`, one settings file may bring in.
const MAX_SOURCES: usize = 100;
/// The bytes of all the values that a file may compute.
const MAX_WORK: usize = 64 << 20;
/// The parser recurses, and gives up at 10,000 levels of nesting. Each takes a byte of the text at least.
const PARSER_LEVELS: usize = 10_000;
const STACK_BYTES_PER_LEVEL: usize = 26 << 10;
const LEAST_STACK_BYTES: usize = 2 << 20;

/// Why a value is not known.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    /// `file:line`
    place: String,
    cause: String,
}

type Evaluated = Result<Value, Fault>;

#[derive(Clone, Debug)]
struct Binding {
    value: Evaluated,
    place: String,
}

/// The last value that a file gives each setting, by names such as `sidekiq['concurrency']`.
#[derive(Debug, Default)]
pub(crate) struct Assignments {
    /// Variables and constants are here too while the file is read. `section.*` stands for a section's unknown keys.
    bindings: BTreeMap<String, Binding>,
    /// Whether the file configures an Omnibus installation, whose defaults then apply.
    pub is_omnibus: bool,
    pub warnings: Vec<String>,
}

impl Assignments {
    pub fn read(path: &Path, variables: &HashMap<String, String>) -> Result<Self, Error> {
        let mut reader = Reader::new(variables);
        reader.file(path).map(|()| reader.found)
    }

    pub fn set(&mut self, name: &str, value: Value, place: String) {
        self.bindings.insert(name.to_owned(), Binding { value: Ok(value), place });
    }

    /// Takes from `lower` the settings that are unset here.
    pub fn add_beneath(&mut self, lower: Self) {
        self.warnings.extend(lower.warnings);
        for (name, binding) in lower.bindings {
            if matches!(self.get(&name), Ok(None)) {
                self.bindings.insert(name, binding);
            }
        }
    }

    /// A setting's value and place. `nil` counts as unset.
    pub fn get(&self, name: &str) -> Result<Option<(Value, String)>, Error> {
        let Some(Binding { value, place }) = self.binding(name) else { return Ok(None) };
        let value = value
            .as_ref()
            .map_err(|fault| Error::at(&fault.place, format!("{name} is not known, because {}", fault.cause)))?;
        match damage(value) {
            Some(damage) => Err(Error::at(place, format!("{name} {damage}"))),
            None => Ok((!value.is_null()).then(|| (value.clone(), place.clone()))),
        }
    }

    /// Each setting's name and place.
    pub fn names(&self) -> impl Iterator<Item = (&str, &str)> {
        self.bindings
            .iter()
            .filter(|(name, _)| name.contains('['))
            .map(|(name, bound)| (name.as_str(), bound.place.as_str()))
    }

    fn binding(&self, name: &str) -> Option<&Binding> {
        self.bindings.get(name).or_else(|| self.bindings.get(&format!("{}.*", name.split_once('[')?.0)))
    }
}

fn damage(value: &Value) -> Option<&'static str> {
    match value {
        Value::String(string) => text::damage(string),
        Value::Array(items) => items.iter().find_map(damage),
        Value::Object(map) => map.iter().find_map(|(key, value)| text::damage(key).or_else(|| damage(value))),
        _ => None,
    }
}

struct Reader<'a> {
    variables: &'a HashMap<String, String>,
    found: Assignments,
    /// Names that may refer to one object, so that changing it through one changes the others.
    shared: HashSet<String>,
    /// The file being read, and the numbers of its lines that have curly quotes.
    path: PathBuf,
    curly_lines: HashSet<usize>,
    sources: usize,
    work: usize,
    /// Set when reading cannot go on at all.
    fatal: Option<Error>,
}

impl<'a> Reader<'a> {
    fn new(variables: &'a HashMap<String, String>) -> Self {
        let (found, shared, path, curly_lines) = Default::default();
        Self { variables, found, shared, path, curly_lines, sources: 0, work: 0, fatal: None }
    }

    fn file(&mut self, path: &Path) -> Result<(), Error> {
        let source = text::read(path)
            .map_err(|error| Error::at(path.display(), format!("cannot read the settings: {error}")))?;
        self.source(path, &source)
    }

    /// Evaluates Ruby text, on a stack that is deep enough for any of its length.
    fn source(&mut self, path: &Path, source: &str) -> Result<(), Error> {
        let stack_bytes = LEAST_STACK_BYTES + STACK_BYTES_PER_LEVEL * source.len().min(PARSER_LEVELS);
        let (thread, read) = (std::thread::Builder::new().stack_size(stack_bytes), || self.program(path, source));
        let result = std::thread::scope(|scope| thread.spawn_scoped(scope, read).map(|thread| thread.join()));
        let result = result.map_err(|error| Error::at(path.display(), error))?;
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// It has local variables of its own.
    fn program(&mut self, path: &Path, source: &str) -> Result<(), Error> {
        self.sources += 1;
        if self.sources > MAX_SOURCES {
            return Err(Error::at(
                path.display(),
                format!("more than {MAX_SOURCES} files are included; does one include itself?"),
            ));
        }
        let curly =
            source.lines().zip(1..).filter(|(line, _)| line.contains(text::CURLY_QUOTES)).map(|(_, number)| number);
        let outer = (
            std::mem::replace(&mut self.path, path.to_owned()),
            std::mem::replace(&mut self.curly_lines, curly.collect()),
        );
        let is_local = |name: &String| !name.contains(['[', '.']) && !name.starts_with(char::is_uppercase);
        let locals: Vec<_> = self.found.bindings.extract_if(.., |name, _| is_local(name)).collect();

        let options = Options::default().encoding("UTF-8").encoding_locked(true).build();
        let parsed = ruby_prism::parse_with_options(source.as_bytes(), &options);
        if let Some(error) = parsed.errors().next() {
            let message = String::from_utf8_lossy(error.message());
            // After this phrase the parser quotes the source, which may hold a password.
            let message = message.split(['"', '`']).next().unwrap_or_default();
            let Fault { place, cause } =
                self.fault_at(error.location().start_line(), format!("it is not valid Ruby: {message}"));
            return Err(Error::at(place, cause));
        }
        if let Some(line) = syntax::too_deep(&parsed.node()) {
            return Err(Error::at(self.place(line), format!("nested deeper than the limit of {}", syntax::MAX_DEPTH)));
        }
        _ = self.evaluate(&parsed.node());

        self.found.bindings.retain(|name, _| !is_local(name));
        self.found.bindings.extend(locals);
        (self.path, self.curly_lines) = outer;
        self.fatal.take().map_or(Ok(()), Err)
    }

    fn place(&self, line: i32) -> String {
        format!("{}:{line}", self.path.display())
    }

    fn fault(&self, node: &Node<'_>, cause: impl Into<String>) -> Fault {
        self.fault_at(node.location().start_line(), cause.into())
    }

    fn fault_at(&self, line: i32, cause: String) -> Fault {
        let is_curly = self.curly_lines.contains(&(line as usize));
        let advice = if is_curly {
            "; the line has curly quotes (‘ ’ “ ”), which must be retyped as ' or \""
        } else {
            ""
        };
        Fault { place: self.place(line), cause: cause + advice }
    }

    fn give_up(&mut self, fault: Fault) {
        self.fatal.get_or_insert(Error::at(fault.place, fault.cause));
    }
}

#[cfg(test)]
mod tests;
