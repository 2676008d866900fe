//! Reading replies. Payloads stay bytes, since they need not be UTF-8.

use bytes::Bytes;

/// A reply, read leniently: what is absent or of another type reads as empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Reply {
    #[default]
    Nil,
    Number(f64),
    Bytes(Bytes),
    /// A map is a list of its keys and values in turn.
    List(Vec<Reply>),
}

impl Reply {
    pub(crate) fn is_nil(&self) -> bool {
        *self == Self::Nil
    }

    pub(crate) fn items(self) -> impl Iterator<Item = Self> {
        match self {
            Self::List(items) => items.into_iter(),
            _ => Vec::new().into_iter(),
        }
    }

    /// The first `N` items.
    pub(crate) fn split<const N: usize>(self) -> [Self; N] {
        let mut items = self.items();
        std::array::from_fn(|_| items.next().unwrap_or_default())
    }

    /// The items two at a time, whether they come in pairs or in one flat list.
    pub(crate) fn pairs(self) -> impl Iterator<Item = (Self, Self)> {
        let unpack = |item| if let Self::List(pair) = item { pair } else { vec![item] };
        let mut flat = self.items().flat_map(unpack);
        std::iter::from_fn(move || flat.next().zip(flat.next()))
    }

    /// Takes a value out of a script's list of names and values.
    pub(crate) fn field(&mut self, name: &str) -> Self {
        let Self::List(items) = self else { return Self::Nil };
        let is_named = |pair: &&mut [Self; 2]| matches!(&pair[0], Self::Bytes(found) if found == name.as_bytes());
        let pair = items.as_chunks_mut().0.iter_mut().find(is_named);
        pair.map(|pair| std::mem::take(&mut pair[1])).unwrap_or_default()
    }

    pub(crate) fn bytes(self) -> Option<Bytes> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    pub(crate) fn text(self) -> String {
        String::from_utf8_lossy(&self.bytes().unwrap_or_default()).into_owned()
    }

    pub(crate) fn text_if_any(self) -> Option<String> {
        Some(self.text()).filter(|text| !text.is_empty())
    }

    pub(crate) fn float(self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(number),
            other => other.text().parse().ok(),
        }
    }

    pub(crate) fn count(self) -> usize {
        self.float().unwrap_or_default() as usize
    }

    pub(crate) fn flag(self) -> bool {
        self.count() > 0
    }
}
