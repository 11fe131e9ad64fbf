//! A value that is small in a process, and as large as is asked in the store.

use std::fmt;

use larder_checker::Row;
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

static ZEROS: [u8; 1_000_000] = [0; 1_000_000];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Value(Row, Padding);

#[derive(Clone)]
struct Padding(usize);

impl Value {
    pub(super) fn new(row: Row, bytes: usize) -> Self {
        Self(row, Padding(bytes))
    }

    pub(super) fn row(self) -> Row {
        self.0
    }
}

impl Serialize for Padding {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&ZEROS[..self.0])
    }
}

impl<'de> Deserialize<'de> for Padding {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(Self(0))
    }
}

impl Visitor<'_> for Padding {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("bytes")
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Self, E> {
        Ok(Self(bytes.len()))
    }
}
