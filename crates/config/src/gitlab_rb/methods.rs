//! The few of Ruby's methods that settings files use. An error names the method, and never a value.

use std::collections::HashMap;
use std::path::Path;

use posse_catalog::text;
use serde_json::Value::{self, Array, Bool, Null, Number, Object, String as Text};

use super::MAX_WORK;

pub(super) fn is_truthy(value: &Value) -> bool {
    !matches!(value, Null | Bool(false))
}

/// Ruby's `to_s`, for what is not a list or a hash.
pub(super) fn to_s(value: &Value) -> Option<String> {
    match value {
        Null => Some(String::new()),
        Text(text) => Some(text.clone()),
        Bool(_) | Number(_) => Some(value.to_string()),
        Array(_) | Object(_) => None,
    }
}

pub(super) fn integer((is_negative, digits): (bool, &[u32])) -> Option<i64> {
    let size = digits.iter().rev().try_fold(0i64, |high, low| high.checked_mul(1 << 32)?.checked_add((*low).into()))?;
    Some(if is_negative { -size } else { size })
}

/// Roughly the memory of a value; `None` if it has more than `levels`.
pub(super) fn weight(value: &Value, levels: usize) -> Option<usize> {
    let inner = |value| weight(value, levels.checked_sub(1)?);
    let contents = match value {
        Text(text) => text.len(),
        Array(items) => items.iter().map(inner).sum::<Option<_>>()?,
        Object(map) => map.iter().map(|(key, value)| Some(key.len() + inner(value)?)).sum::<Option<_>>()?,
        _ => 0,
    };
    Some(32 + contents)
}

pub(super) fn call(receiver: Value, method: &str, arguments: &[Value]) -> Result<Value, String> {
    let kind = match receiver {
        Null => "nil",
        Bool(_) => "true or false",
        Number(_) => "a number",
        Text(_) => "a string",
        Array(_) => "an array",
        Object(_) => "a hash",
    };
    let is_too_big =
        |times: usize| weight(&receiver, text::MAX_NESTING).is_none_or(|one| one.saturating_mul(times) > MAX_WORK);
    let growth = match (method, &receiver, arguments) {
        ("*", Text(_) | Array(_), [times]) => times.as_u64().unwrap_or(1) as usize,
        ("join", _, [Text(separator)]) => separator.len() / 32,
        _ => 1,
    };
    if is_too_big(growth) {
        return Err(format!("`{method}` gives a value past the limit of {} MiB", MAX_WORK >> 20));
    }
    result(receiver, method, arguments)
        .ok_or_else(|| format!("`{method}` is not evaluated on {kind} with these arguments; write the value out"))
}

fn result(receiver: Value, method: &str, arguments: &[Value]) -> Option<Value> {
    Some(match (receiver, method, arguments) {
        (value, "freeze" | "dup", []) => value,
        (value, "nil?", []) => value.is_null().into(),
        (value, "!", []) => (!is_truthy(&value)).into(),
        (value, "==" | "!=", [other]) => ((value == *other) == (method == "==")).into(),
        (value, "to_s" | "to_sym", []) => to_s(&value)?.into(),
        (value @ (Null | Text(_) | Number(_)), "to_i", []) => {
            leading(&to_s(&value)?, "").parse::<i64>().unwrap_or(0).into()
        }
        (value @ (Null | Text(_) | Number(_)), "to_f", []) => {
            leading(&to_s(&value)?, ".").parse::<f64>().unwrap_or(0.0).into()
        }
        (Number(left), _, [Number(right)]) => arithmetic(&left, method, right)?,

        (Text(text), "strip", []) => text.trim_matches(|c: char| c.is_ascii_whitespace() || c == '\0').into(),
        (Text(text), "chomp", []) => {
            text.strip_suffix("\r\n").or(text.strip_suffix(['\n', '\r'])).unwrap_or(&text).into()
        }
        (Text(text), "downcase", []) => text.to_lowercase().into(),
        (Text(text), "upcase", []) => text.to_uppercase().into(),
        (Text(text), "empty?", []) => text.is_empty().into(),
        (Text(text), "include?", [Text(part)]) => text.contains(part).into(),
        (Text(text), "start_with?", [Text(part)]) => text.starts_with(part).into(),
        (Text(text), "+" | "<<", [Text(more)]) => (text + more).into(),
        (Text(text), "*", [times]) => text.repeat(times.as_u64()? as usize).into(),
        (Text(text), "split", []) => text.split_ascii_whitespace().collect(),
        (Text(text), "split", [Text(separator)]) if separator == " " => text.split_ascii_whitespace().collect(),
        (Text(text), "split", [Text(separator)]) if !separator.is_empty() => {
            text.trim_end_matches(separator).split_terminator(separator).collect()
        }

        (Array(items), "+" | "concat", [Array(more)]) => items.iter().chain(more).cloned().collect(),
        (Array(items), "<<" | "push" | "append", more) => items.iter().chain(more).cloned().collect(),
        (Array(items), "-", [Array(fewer)]) if fewer.len() < 1000 => {
            items.into_iter().filter(|item| !fewer.contains(item)).collect()
        }
        (Array(items), "join", [Text(separator)]) | (Array(items), "*", [Text(separator)]) => {
            items.iter().map(to_s).collect::<Option<Vec<_>>>()?.join(separator).into()
        }
        (Array(items), "*", [times]) => {
            items.iter().cycle().take(items.len() * times.as_u64()? as usize).cloned().collect()
        }
        (Array(items), "compact", []) => items.into_iter().filter(|item| !item.is_null()).collect(),
        (Array(items), "empty?", []) => items.is_empty().into(),
        (Array(items), "include?", [item]) => items.contains(item).into(),
        (Array(items), "[]", [index]) => items.get(index.as_u64()? as usize).cloned().unwrap_or_default(),

        (Object(map), "[]", [Text(key)]) => map.get(key).cloned().unwrap_or_default(),
        (Object(map), "merge" | "merge!", [Object(more)]) => Object(map.into_iter().chain(more.clone()).collect()),
        _ => return None,
    })
}

/// The number that `text` starts with.
fn leading(text: &str, also: &str) -> String {
    let is_part = |(index, c): &(usize, char)| {
        c.is_ascii_digit() || also.contains(*c) || *c == '_' || (*index == 0 && "+-".contains(*c))
    };
    text.trim_start().char_indices().take_while(is_part).map(|(_, c)| c).filter(|c| *c != '_').collect()
}

fn arithmetic(left: &serde_json::Number, operator: &str, right: &serde_json::Number) -> Option<Value> {
    let (a, b) = (left.as_f64()?, right.as_f64()?);
    Some(match (operator, left.as_i64().zip(right.as_i64())) {
        ("<", _) => (a < b).into(),
        ("<=", _) => (a <= b).into(),
        (">", _) => (a > b).into(),
        (">=", _) => (a >= b).into(),
        ("+", Some((a, b))) => a.checked_add(b)?.into(),
        ("-", Some((a, b))) => a.checked_sub(b)?.into(),
        ("*", Some((a, b))) => a.checked_mul(b)?.into(),
        ("/", Some((a, b @ 1..))) => a.div_euclid(b).into(),
        ("+", None) => (a + b).into(),
        ("-", None) => (a - b).into(),
        ("*", None) => (a * b).into(),
        ("/", None) if b != 0.0 => (a / b).into(),
        _ => return None,
    })
}

/// A method of `ENV`, `File` and the like. A relative path that is not in the working directory may be beside `file`.
pub(super) fn call_constant(
    file: &Path,
    variables: &HashMap<String, String>,
    constant: &str,
    method: &str,
    arguments: &[Value],
) -> Result<Value, String> {
    let variable = |name: &String| variables.get(name).map(|value| Value::from(value.as_str()));
    let find = |path: &String| {
        let beside = Some(file.with_file_name(path)).filter(|beside| !Path::new(path).exists() && beside.exists());
        beside.unwrap_or_else(|| path.into())
    };
    Ok(match (constant, method, arguments) {
        ("ENV", "[]", [Text(name)]) => variable(name).unwrap_or_default(),
        ("ENV", "fetch", [Text(name)]) => variable(name).ok_or_else(|| format!("the variable {name} is not set"))?,
        ("ENV", "fetch", [Text(name), default]) => variable(name).unwrap_or_else(|| default.clone()),
        ("ENV", "key?" | "has_key?" | "include?", [Text(name)]) => variables.contains_key(name).into(),
        // A pipe or a device could keep us waiting for ever.
        ("File" | "IO", "read", [Text(path)]) if find(path).metadata().is_ok_and(|found| !found.is_file()) => {
            return Err(format!("{path} is not a regular file"));
        }
        ("File" | "IO", "read", [Text(path)]) => {
            text::read(&find(path)).map_err(|error| format!("{path} cannot be read: {error}"))?.into()
        }
        ("File", "exist?", [Text(path)]) => {
            find(path).try_exists().map_err(|error| format!("{path} cannot be seen: {error}"))?.into()
        }
        ("File", "dirname", [Text(path)]) => match path.trim_end_matches('/').rsplit_once('/') {
            Some((directory, _)) => if directory.is_empty() { "/" } else { directory }.into(),
            None => ".".into(),
        },
        ("File", "expand_path", [Text(path), Text(base)]) if base.starts_with('/') && !path.contains("..") => {
            Path::new(base).join(path).to_string_lossy().into()
        }
        ("File", "join", parts) => return call(parts.into(), "join", &["/".into()]),
        ("Array", "new", [times, item]) => return call(vec![item.clone()].into(), "*", std::slice::from_ref(times)),
        _ => return Err(format!("`{constant}.{method}` is not evaluated; write the value out")),
    })
}
