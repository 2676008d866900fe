//! What Ruby makes of text without quotes. Dates, times and infinities stay text, since JSON has no form for them.

use serde_json::Value;

pub(super) fn value(text: &str) -> Value {
    let is_any = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_any(&["", "~", "null"]) {
        Value::Null
    } else if is_any(&["yes", "true", "on"]) {
        true.into()
    } else if is_any(&["no", "false", "off"]) {
        false.into()
    } else {
        number(text).unwrap_or_else(|| symbol(text).unwrap_or(text).into())
    }
}

/// The name in `:low` or `:"a b"`. An address such as `::1` is left as it is.
pub(super) fn symbol(text: &str) -> Option<&str> {
    let name = text.strip_prefix(':').filter(|name| !name.is_empty() && !name.starts_with(':'))?;
    Some(['"', '\''].iter().find_map(|quote| name.strip_prefix(*quote)?.strip_suffix(*quote)).unwrap_or(name))
}

fn number(text: &str) -> Option<Value> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let sign = if text.starts_with('-') { -1 } else { 1 };
    if let Some((whole, fraction)) = unsigned.split_once('.') {
        return float(whole, fraction).map(|size| (size * f64::from(sign)).into());
    }
    let number = match unsigned.split_once(':') {
        Some((hours, rest)) => {
            (i128::from(sign) * digits(hours, 10)?).checked_mul(3600)?.checked_add(seconds(rest)?)?
        }
        None => i128::from(sign) * integer(unsigned)?,
    };
    let exact = i64::try_from(number).map(Value::from).or(u64::try_from(number).map(Value::from));
    Some(exact.unwrap_or_else(|_| (number as f64).into()))
}

fn integer(text: &str) -> Option<i128> {
    let in_base = |digits: &str, radix| self::digits(&digits.replace([',', '_'], ""), radix);
    match (text.strip_prefix("0x"), text.strip_prefix("0b")) {
        (Some(hex), _) => in_base(hex, 16),
        (_, Some(binary)) => in_base(binary, 2),
        _ if text.starts_with('0') => in_base(text, 8),
        _ if text.split([',', '_']).any(str::is_empty) => None,
        _ => in_base(text, 10),
    }
}

fn digits(text: &str, radix: u32) -> Option<i128> {
    i128::from_str_radix(&text.replace('_', ""), radix).ok().filter(|_| text.starts_with(|c: char| c.is_digit(radix)))
}

/// To Ruby `12:30` is the seconds in twelve and a half hours.
fn seconds(minutes_and_seconds: &str) -> Option<i128> {
    let part = |text: &str| digits(text, 10).filter(|number| text.len() <= 2 && !text.contains('_') && *number < 60);
    let (minutes, seconds) = minutes_and_seconds.split_once(':').unwrap_or((minutes_and_seconds, "0"));
    Some(part(minutes)? * 60 + part(seconds)?)
}

/// An exponent counts only with its sign.
fn float(whole: &str, fraction: &str) -> Option<f64> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let (decimals, exponent) = fraction.split_once(['e', 'E']).unwrap_or((fraction, "+0"));
    let plain = whole.replace([',', '_'], "");
    let is_sound =
        !whole.starts_with([',', '_']) && is_digits(&plain) && is_digits(decimals) && exponent.starts_with(['-', '+']);
    format!("{plain}.{decimals}e{exponent}").parse().ok().filter(|number: &f64| is_sound && number.is_finite())
}
