use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why a value could not be encoded or decoded.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// A serde format for the values in a shared store. Keys have an encoding of their own.
pub trait Codec: Send + Sync + 'static {
    /// A name of at most 255 bytes, stored with each value. A value under another name counts as
    /// one that does not decode, so changing the name also retires all the old values.
    fn name(&self) -> &str;

    /// The bytes of `value`.
    fn encode<V: Serialize>(&self, value: &V) -> Result<Vec<u8>, CodecError>;

    /// Bytes that decode to `value`, or an error if the codec can tell that there are none. This is
    /// what a cache calls. The default is [`encode`](Self::encode), with no check, so a codec that
    /// wraps [`MessagePack`](crate::MessagePack) should pass this call on too.
    ///
    /// ```
    /// use larder_codec::{Codec, MessagePack};
    ///
    /// let codec = MessagePack::new();
    /// assert!(codec.encode_checked(&Some(Some(1))).is_ok());
    /// assert!(codec.encode_checked(&Some(None::<u8>)).is_err(), "it would come back as None");
    /// ```
    fn encode_checked<V: Serialize + DeserializeOwned>(
        &self,
        value: &V,
    ) -> Result<Vec<u8>, CodecError> {
        self.encode(value)
    }

    /// The value of `bytes`, which may be corrupt or of another type.
    fn decode<V: DeserializeOwned>(&self, bytes: &[u8]) -> Result<V, CodecError>;
}
