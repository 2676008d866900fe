//! Passwords and keys.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::value::Setting;

/// Text that must never be printed. It has no `Display`, and `Debug` hides it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[FILTERED]")
    }
}

impl Setting for Secret {
    fn read(value: &Value) -> Result<Self, String> {
        if value.is_boolean() { Ok(value.to_string()) } else { String::read(value) }.map(Self)
    }

    fn show(&self) -> String {
        format!("{self:?}")
    }
}
