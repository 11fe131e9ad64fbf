use rmp_serde::config::BytesMode;
use rmp_serde::{Deserializer, Serializer};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{Codec, CodecError};
use crate::fingerprint::Fingerprint;
use crate::shape::check_shape;
use crate::typed::Typed;

/// MessagePack never uses `c1`, so a reader that knows only MessagePack refuses these forms.
const READABLE: &[u8] = b"\xc1m";
const JSON: &[u8] = b"\xc1j";

/// From this many `u8`s, a value's lists of them are worth writing as binary strings.
const MANY_BYTES: usize = 1024;

const CHANGED: &str = "it would be read back as another value, as happens to `Some(None)`, to a \
    128-bit integer in an untagged, tagged or flattened type, and to an untagged variant that an \
    earlier one also matches";

/// MessagePack with field names, so that a struct can gain an optional field. Values may nest 128
/// deep.
///
/// A cache reads each value back before it shares it. Whatever survives a round trip through
/// `serde_json` is shared, in another form if plain MessagePack would change it. A value that no
/// form gives back, such as `Some(None)`, is reported and stays in its process. What a type's own
/// `Serialize` leaves out is beyond any codec.
///
/// ```
/// use larder_codec::{Codec, MessagePack};
///
/// let codec = MessagePack::new();
/// let bytes = codec.encode(&("tea", 3)).unwrap();
/// assert_eq!(codec.decode::<(String, u8)>(&bytes).unwrap(), ("tea".to_owned(), 3));
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct MessagePack;

impl MessagePack {
    /// The codec.
    pub const fn new() -> Self {
        Self
    }
}

impl Codec for MessagePack {
    fn name(&self) -> &str {
        "msgpack"
    }

    fn encode<V: Serialize>(&self, value: &V) -> Result<Vec<u8>, CodecError> {
        let bytes = Form::Compact(BytesMode::Normal).write(value)?;
        check_shape(&bytes)?;
        Ok(bytes)
    }

    fn encode_checked<V: Serialize + DeserializeOwned>(
        &self,
        value: &V,
    ) -> Result<Vec<u8>, CodecError> {
        let original = Fingerprint::of(value)?;
        let is_faithful = |bytes: &Vec<u8>| {
            self.decode::<V>(bytes).is_ok_and(|copy| {
                Fingerprint::of(&copy).is_ok_and(|copy| copy.hash == original.hash)
            })
        };
        let mut forms = Form::worth_trying(&original).filter_map(|form| form.write(value).ok());
        if let Some(bytes) = forms.find(is_faithful) {
            return Ok(bytes);
        }
        // If the type asks for each part by name, the format leaves it no room for a mistake. The
        // change is then one that its author chose, as with `skip_deserializing`.
        let bytes = self.encode(value)?;
        let is_by_design = !original.has_some_null
            && V::deserialize(Typed(&mut Deserializer::from_read_ref(&bytes))).is_ok();
        if is_by_design {
            return Ok(bytes);
        }
        Err(match self.decode::<V>(&bytes) {
            Ok(_) => CHANGED.into(),
            Err(cause) => format!("it could not be read back: {cause}").into(),
        })
    }

    fn decode<V: DeserializeOwned>(&self, bytes: &[u8]) -> Result<V, CodecError> {
        if let Some(json) = bytes.strip_prefix(JSON) {
            return Ok(serde_json::from_slice(json)?);
        }
        if let Some(bytes) = bytes.strip_prefix(READABLE) {
            check_shape(bytes)?;
            return Ok(V::deserialize(
                &mut Deserializer::from_read_ref(bytes).with_human_readable(),
            )?);
        }
        check_shape(bytes)?;
        Ok(rmp_serde::from_slice(bytes)?)
    }
}

/// A way to write a value.
///
/// Types such as addresses and times have a compact and a human-readable form. Within an untagged,
/// internally tagged or flattened type, serde reads the second, whichever was written.
#[derive(Clone, Copy)]
enum Form {
    Compact(BytesMode),
    /// Human-readable after a prefix. With no prefix it is read as a compact one, by every release.
    Readable(&'static [u8], BytesMode),
    /// For what MessagePack blurs in such a type, like text and bytes, or a unit struct and a list.
    Json,
}

impl Form {
    /// First those that every release reads, and of each the smaller.
    fn worth_trying(value: &Fingerprint) -> impl Iterator<Item = Self> {
        let modes = match value.bytes {
            MANY_BYTES.. => &[BytesMode::ForceIterables, BytesMode::Normal][..],
            _ => &[BytesMode::Normal],
        };
        let readable = move |prefix| modes.iter().map(move |&mode| Self::Readable(prefix, mode));
        let compact = modes.iter().map(|&mode| Self::Compact(mode));
        compact.chain(readable(b"")).chain(readable(READABLE)).chain([Self::Json])
    }

    fn write(self, value: &impl Serialize) -> Result<Vec<u8>, CodecError> {
        let mut bytes = Vec::with_capacity(128);
        match self {
            Self::Compact(mode) => {
                value.serialize(
                    &mut Serializer::new(&mut bytes).with_struct_map().with_bytes(mode),
                )?;
            }
            Self::Readable(prefix, mode) => {
                bytes.extend(prefix);
                let serializer = Serializer::new(&mut bytes).with_struct_map();
                value.serialize(&mut serializer.with_human_readable().with_bytes(mode))?;
            }
            Self::Json => {
                bytes.extend(JSON);
                serde_json::to_writer(&mut bytes, value)?;
            }
        }
        Ok(bytes)
    }
}
