//! Reading files that people edit, and showing text that nobody vouches for.

use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::io::Read;
use std::path::Path;

/// The largest catalogue, schedule or settings file that is read.
pub const MAX_FILE_BYTES: u64 = 8 << 20;
/// The deepest nesting of lists and maps in such a file.
pub const MAX_NESTING: usize = 64;
/// What a word processor makes of quotes.
pub const CURLY_QUOTES: [char; 4] = ['‘', '’', '“', '”'];

/// Reads a text file of at most [`MAX_FILE_BYTES`] and [`decode`]s it.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("the file is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(decode(&bytes))
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark and turns every line ending into `\n`.
///
/// Bytes that are not UTF-8 become U+FFFD. That is harmless in a comment; readers refuse it in a value.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n")
}

/// Says why a value cannot be what its author meant, if it shows the marks of a word processor or a code page.
pub fn damage(value: &str) -> Option<&'static str> {
    if value.contains('\u{FFFD}') {
        Some("holds bytes that are not UTF-8; save the file as UTF-8")
    } else if value.starts_with(CURLY_QUOTES) || value.ends_with(CURLY_QUOTES) {
        Some("has curly quotes (‘ ’ “ ”); retype them as ' or \"")
    } else {
        None
    }
}

/// Adds the first few of a file's `slips` to `warnings`.
pub fn add_warnings(path: &Path, slips: Vec<String>, warnings: &mut Vec<String>) {
    const SHOWN: usize = 20;
    let more = (slips.len() > SHOWN).then(|| format!("and {} more", slips.len() - SHOWN));
    warnings.extend(slips.into_iter().take(SHOWN).chain(more).map(|slip| format!("{}: {slip}", path.display())));
}

/// Whether a terminal would act on this: control codes, line breaks and direction overrides.
pub fn acts(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Escapes whatever a terminal would act on.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(acts) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if acts(c) { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decodes_what_editors_save() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        for bytes in [
            b"\xEF\xBB\xBFa\r\n\xC3\xA9".to_vec(),
            utf16("\u{FEFF}a\r\né", u16::to_le_bytes),
            utf16("\u{FEFF}a\né", u16::to_be_bytes),
            utf16("a\ré", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&bytes), "a\né");
        }
    }

    #[test]
    fn escapes_what_a_terminal_would_obey() {
        assert_eq!(printable("a\x1b[2J\né\u{9b}"), "a\\u{1b}[2J\\né\\u{9b}");
    }
}
