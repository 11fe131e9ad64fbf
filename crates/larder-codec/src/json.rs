use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{Codec, CodecError};

/// JSON, for values that people read in the store. They may nest 127 deep.
///
/// A map's keys must be strings or numbers. `Some(None)` and `Some(())` come back as `None`, and a
/// float that is not finite does not come back.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Json;

impl Json {
    /// The codec.
    pub const fn new() -> Self {
        Self
    }
}

impl Codec for Json {
    fn name(&self) -> &str {
        "json"
    }

    fn encode<V: Serialize>(&self, value: &V) -> Result<Vec<u8>, CodecError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode<V: DeserializeOwned>(&self, bytes: &[u8]) -> Result<V, CodecError> {
        Ok(serde_json::from_slice(bytes)?)
    }
}
