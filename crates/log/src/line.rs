//! Writing JSON by hand, which is most of what a pool does for a short job.

use std::cell::Cell;
use std::io::Write;
use std::time::Duration;

use posse_config::Level;
use posse_job::Timestamp;
use serde_json::{Map, Value};

/// Members of a JSON object, each written with a comma before it.
pub(crate) struct Line<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> Line<'a> {
    /// Members that will be copied into a line.
    pub fn within(out: &'a mut Vec<u8>) -> Self {
        Self { start: out.len(), out }
    }

    /// Every line starts with `severity` and then `time`. The supervisor relies on that.
    pub fn begin(out: &'a mut Vec<u8>, level: Level) -> Self {
        let mut line = Self::within(out);
        line.raw(b"{\"severity\":\"").raw(level.as_str().as_bytes()).raw(b"\"").time("time", Timestamp::now());
        line
    }

    pub fn end(&mut self) {
        self.raw(b"}\n");
    }

    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }

    /// Whether the line has this member. The pattern cannot occur inside a string, where quotes are escaped.
    pub fn has(&self, name: &str) -> bool {
        let line = &self.out[self.start..];
        memchr::memmem::find_iter(line, name)
            .any(|at| line[..at].ends_with(b",\"") && line[at + name.len()..].starts_with(b"\":"))
    }

    /// `name` must need no escaping.
    pub fn key(&mut self, name: &str) -> &mut Self {
        self.raw(b",\"").raw(name.as_bytes()).raw(b"\":")
    }

    pub fn text(&mut self, name: &str, value: &str) -> &mut Self {
        self.key(name).raw(b"\"").escaped(value).raw(b"\"")
    }

    pub fn texts(&mut self, name: &str, values: impl IntoIterator<Item = impl AsRef<str>>) -> &mut Self {
        self.key(name).raw(b"[");
        for (index, value) in values.into_iter().enumerate() {
            self.raw(if index == 0 { b"\"" } else { b",\"" }).escaped(value.as_ref()).raw(b"\"");
        }
        self.raw(b"]")
    }

    /// Members with any names and shapes.
    pub fn members(&mut self, members: &Map<String, Value>) -> &mut Self {
        for (name, value) in members {
            self.raw(b",").member(name, value);
        }
        self
    }

    fn member(&mut self, name: &str, value: &Value) -> &mut Self {
        self.raw(b"\"").escaped(name).raw(b"\":").value(value)
    }

    fn value(&mut self, value: &Value) -> &mut Self {
        let comma = |index| if index == 0 { &b""[..] } else { b"," };
        match value {
            Value::String(text) => self.raw(b"\"").escaped(text).raw(b"\""),
            Value::Array(items) => {
                self.raw(b"[");
                for (index, item) in items.iter().enumerate() {
                    self.raw(comma(index)).value(item);
                }
                self.raw(b"]")
            }
            Value::Object(members) => {
                self.raw(b"{");
                for (index, (name, item)) in members.iter().enumerate() {
                    self.raw(comma(index)).member(name, item);
                }
                self.raw(b"}")
            }
            plain => self.raw(plain.to_string().as_bytes()),
        }
    }

    pub fn number(&mut self, name: &str, value: impl itoa::Integer) -> &mut Self {
        self.key(name).raw(itoa::Buffer::new().format(value).as_bytes())
    }

    pub fn flag(&mut self, name: &str, value: bool) -> &mut Self {
        self.key(name).raw(if value { b"true" } else { b"false" })
    }

    /// Seconds, always with a fraction, so that an index takes the field for a float.
    pub fn seconds(&mut self, value: Duration) -> &mut Self {
        self.raw(itoa::Buffer::new().format(value.as_secs()).as_bytes())
            .raw(b".")
            .digits::<6>(value.subsec_micros().into())
    }

    /// UTC with milliseconds: `2026-03-05T06:07:08.009Z`.
    pub fn time(&mut self, name: &str, time: Timestamp) -> &mut Self {
        thread_local!(static DATE: Cell<(u64, [u8; 10])> = const { Cell::new((0, *b"1970-01-01")) });
        let (day, millis) = (time.as_micros() / 86_400_000_000, time.as_micros() / 1000 % 86_400_000);
        let (known_day, mut date) = DATE.get();
        if known_day != day {
            _ = write!(&mut date[..], "{}", time.date());
            DATE.set((day, date));
        }
        self.key(name).raw(b"\"").raw(&date).raw(b"T").digits::<2>(millis / 3_600_000).raw(b":");
        self.digits::<2>(millis / 60_000 % 60)
            .raw(b":")
            .digits::<2>(millis / 1000 % 60)
            .raw(b".")
            .digits::<3>(millis % 1000)
            .raw(b"Z\"")
    }

    fn digits<const N: usize>(&mut self, mut value: u64) -> &mut Self {
        let mut digits = [b'0'; N];
        for digit in digits.iter_mut().rev() {
            *digit = b'0' + (value % 10) as u8;
            value /= 10;
        }
        self.raw(&digits)
    }

    /// The inside of a string. It escapes more than JSON needs, so that a terminal finds nothing to act on either.
    pub fn escaped(&mut self, text: &str) -> &mut Self {
        if text.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\') {
            return self.raw(text.as_bytes());
        }
        for c in text.chars() {
            match c {
                '"' | '\\' => self.out.extend([b'\\', c as u8]),
                '\n' => self.out.extend(b"\\n"),
                c if posse_catalog::text::acts(c) => _ = write!(self.out, "\\u{:04x}", u32::from(c)),
                c => self.out.extend(c.encode_utf8(&mut [0; 4]).bytes()),
            }
        }
        self
    }
}

/// At most `limit` bytes of `text`.
pub(crate) fn cut(text: &str, limit: usize) -> &str {
    &text[..text.floor_char_boundary(limit)]
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn writes_times_and_seconds() {
        let mut out = Vec::new();
        let time = Timestamp::from_number(1_772_690_828.009_5).unwrap();
        Line::within(&mut out).time("at", time).key("took").seconds(Duration::from_micros(2_000_030));
        assert_eq!(str::from_utf8(&out).unwrap(), r#","at":"2026-03-05T06:07:08.009Z","took":2.000030"#);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), ..ProptestConfig::default() })]

        #[test]
        fn any_text_is_one_harmless_line(text in any::<Vec<char>>().prop_map(String::from_iter)) {
            let mut out = Vec::new();
            Line::begin(&mut out, Level::Info).text("message", &text).end();
            let line = str::from_utf8(&out).unwrap().strip_suffix('\n').unwrap();
            prop_assert!(!line.contains(char::is_control));
            prop_assert_eq!(&serde_json::from_str::<serde_json::Value>(line).unwrap()["message"], &text);
        }
    }
}
