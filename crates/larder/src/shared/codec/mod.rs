//! How shared values become bytes.

#[cfg(feature = "json")]
mod json;
mod message_pack;

use serde::Serialize;
use serde::de::DeserializeOwned;

#[cfg(feature = "json")]
pub use self::json::Json;
pub use self::message_pack::MessagePack;

/// Why a value could not be encoded or decoded.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// A serde format for the values in a shared store. Keys have an encoding of their own.
pub trait Codec: Send + Sync + 'static {
    /// A name of at most 255 bytes, stored with each value. A value under another name counts as
    /// one that does not decode, so changing the name also retires all the old values.
    fn name(&self) -> &str;

    /// The bytes of `value`.
    fn encode<V: Serialize>(&self, value: &V) -> Result<Vec<u8>, CodecError>;

    /// The value of `bytes`, which may be corrupt or of another type.
    fn decode<V: DeserializeOwned>(&self, bytes: &[u8]) -> Result<V, CodecError>;
}
