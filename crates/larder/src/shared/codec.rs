//! How shared values become bytes.

#[cfg(feature = "json")]
pub use larder_codec::Json;
pub use larder_codec::{Codec, CodecError, MessagePack};
