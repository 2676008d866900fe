//! Decoding replies strictly: one that is not of the expected shape is an error, and never an empty result.
//!
//! A struct or a map is a list of names and values in turn. An enum is a variant's name or number, or a list of a
//! variant's name and its value. Lua's `false` arrives as nil, and reads as `None` or as `false`.

use std::fmt;

use bytes::Bytes;
use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, Error as _, IntoDeserializer, Visitor};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Reply {
    #[default]
    Nil,
    Number(f64),
    Bytes(Bytes),
    /// A map is a list of its keys and values in turn.
    List(Vec<Reply>),
}

/// Bytes that need not be UTF-8.
pub(crate) struct Payload(pub Bytes);

impl Reply {
    /// `request` names what this is the reply to.
    pub(crate) fn decode<T: DeserializeOwned>(self, request: &str) -> Result<T, crate::Error> {
        T::deserialize(self)
            .map_err(|cause| crate::Error::Refused(format!("Redis's reply to {request} is wrong: {cause}")))
    }

    /// The error names only the kind of value, which could be a job's.
    fn is_not(&self, expected: &str) -> Error {
        let found = match self {
            Self::Nil => "nothing",
            Self::Number(_) => "a number",
            Self::Bytes(_) => "text",
            Self::List(_) => "a list",
        };
        Error::custom(format!("it has {found} in place of {expected}"))
    }

    /// Redis gives many numbers as text.
    fn number(&self) -> Result<f64, Error> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Bytes(text) => str::from_utf8(text).ok().and_then(|text| text.parse().ok()),
            _ => None,
        }
        .ok_or_else(|| self.is_not("a number"))
    }
}

impl<'de> Deserializer<'de> for Reply {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::Nil => visitor.visit_unit(),
            Self::Number(number) if number.fract() == 0.0 && number >= 0.0 => visitor.visit_u64(number as u64),
            Self::Number(number) => visitor.visit_f64(number),
            Self::Bytes(text) => visitor.visit_str(&String::from_utf8_lossy(&text)),
            Self::List(_) => self.deserialize_seq(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::Nil | Self::Number(0.0) => visitor.visit_bool(false),
            Self::Number(1.0) => visitor.visit_bool(true),
            other => Err(other.is_not("yes or no")),
        }
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        Self::Number(self.number()?).deserialize_any(visitor)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(self.number()?)
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::Bytes(bytes) => visitor.visit_byte_buf(bytes.into()),
            other => Err(other.is_not("a payload")),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self == Self::Nil { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::List(items) => SeqDeserializer::new(items.into_iter()).deserialize_any(visitor),
            other => Err(other.is_not("a list")),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::List(items) if items.len() % 2 == 0 => {
                let mut items = items.into_iter();
                MapDeserializer::new(std::iter::from_fn(|| items.next().zip(items.next()))).deserialize_any(visitor)
            }
            other => Err(other.is_not("names and values")),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(self, _: &str, fields: &[&str], visitor: V) -> Result<V::Value, Error> {
        // Counting finds a name too many, and also a missing `Option`, which serde would take for `None`.
        match &self {
            Self::List(items) if items.len() == 2 * fields.len() => self.deserialize_map(visitor),
            other => Err(other.is_not(&format!("the values {}", fields.join(", ")))),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Error> {
        let [variant, value] = match self {
            Self::List(items) => items.try_into().map_err(|items| Self::List(items).is_not("a name and its value"))?,
            variant => [variant, Self::Nil],
        };
        visitor.visit_enum(de::value::MapAccessDeserializer::new(MapDeserializer::new([(variant, value)].into_iter())))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 f32 char str string bytes unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

impl IntoDeserializer<'_> for Reply {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserialize<'de> for Payload {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct PayloadVisitor;

        impl Visitor<'_> for PayloadVisitor {
            type Value = Payload;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a payload")
            }

            fn visit_byte_buf<E>(self, bytes: Vec<u8>) -> Result<Payload, E> {
                Ok(Payload(bytes.into()))
            }
        }

        deserializer.deserialize_byte_buf(PayloadVisitor)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::{Value, json};

    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Sample {
        size: usize,
        is_set: bool,
        name: Option<String>,
        left: Left,
    }

    #[derive(Debug, PartialEq, serde::Deserialize)]
    #[serde(rename_all = "snake_case")]
    enum Left {
        Nothing,
        Limited(u64),
    }

    fn reply(json: &Value) -> Reply {
        match json {
            Value::Number(number) => Reply::Number(number.as_f64().unwrap()),
            Value::String(text) => Reply::Bytes(text.clone().into()),
            Value::Array(items) => Reply::List(items.iter().map(reply).collect()),
            _ => Reply::Nil,
        }
    }

    #[test]
    fn a_reply_of_the_expected_shape_is_read() {
        let read = |json| reply(&json).decode::<Sample>("a test").unwrap();
        assert_eq!(
            read(json!(["size", "7", "is_set", 1, "name", "a", "left", ["limited", 20]])),
            Sample { size: 7, is_set: true, name: Some("a".into()), left: Left::Limited(20) }
        );
        assert_eq!(
            read(json!(["size", 0, "is_set", null, "name", null, "left", 0])),
            Sample { size: 0, is_set: false, name: None, left: Left::Nothing }
        );
    }

    #[test]
    fn any_other_shape_is_an_error() {
        for json in [
            json!(null),
            json!(["size", 7, "is_set", 1, "left", "nothing"]),
            json!(["size", 7, "is_set", 1, "name", null, "left", "nothing", "more", 1]),
            json!(["size", null, "is_set", 1, "name", null, "left", "nothing"]),
            json!(["size", -1, "is_set", 1, "name", null, "left", "nothing"]),
            json!(["size", "7.5", "is_set", 1, "name", null, "left", "nothing"]),
            json!(["size", 7, "is_set", "yes", "name", null, "left", "nothing"]),
            json!(["size", 7, "is_set", 1, "name", 5, "left", "nothing"]),
            json!(["size", 7, "is_set", 1, "name", null, "left", "everything"]),
            json!(["size", 7, "is_set", 1, "name", null, "left", "limited"]),
        ] {
            assert!(reply(&json).decode::<Sample>("a test").is_err(), "{json}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), ..ProptestConfig::default() })]

        #[test]
        fn any_bytes_are_kept_as_a_payload(bytes in any::<Vec<u8>>()) {
            let reply = Reply::List(vec![Reply::Bytes(bytes.clone().into()), Reply::Nil]);
            let (Payload(payload), none): (_, Option<Payload>) = reply.decode("a test").unwrap();
            prop_assert!(payload == bytes && none.is_none());
        }
    }
}
