//! Reading replies. Payloads stay bytes, since they need not be UTF-8.

use bytes::Bytes;
use fred::types::Resp3Frame as Frame;

/// A reply, read leniently: what is absent or of another type reads as empty.
#[derive(Debug)]
pub(crate) struct Reply(pub Frame);

impl Default for Reply {
    fn default() -> Self {
        Self(Frame::Null)
    }
}

impl Reply {
    pub fn is_nil(&self) -> bool {
        matches!(self.0, Frame::Null | Frame::Boolean { data: false, .. })
    }

    pub fn is_number(&self) -> bool {
        matches!(self.0, Frame::Number { .. })
    }

    pub fn is_list(&self) -> bool {
        matches!(self.0, Frame::Array { .. })
    }

    pub fn items(self) -> impl Iterator<Item = Self> {
        let items = match self.0 {
            Frame::Array { data, .. } => data,
            Frame::Set { data, .. } => data.into_iter().collect(),
            Frame::Map { data, .. } => data.into_iter().flat_map(|(key, value)| [key, value]).collect(),
            _ => Vec::new(),
        };
        items.into_iter().map(Self)
    }

    /// The first `N` items.
    pub fn split<const N: usize>(self) -> [Self; N] {
        let mut items = self.items();
        std::array::from_fn(|_| items.next().unwrap_or_default())
    }

    pub fn bytes(self) -> Option<Bytes> {
        match self.0 {
            Frame::BlobString { data, .. } | Frame::SimpleString { data, .. } | Frame::VerbatimString { data, .. } => {
                Some(data)
            }
            _ => None,
        }
    }

    pub fn text(self) -> String {
        String::from_utf8_lossy(&self.bytes().unwrap_or_default()).into_owned()
    }

    pub fn float(self) -> Option<f64> {
        match self.0 {
            Frame::Number { data, .. } => Some(data as f64),
            Frame::Double { data, .. } => Some(data),
            _ => self.text().parse().ok(),
        }
    }

    pub fn count(self) -> usize {
        self.float().unwrap_or_default() as usize
    }
}
