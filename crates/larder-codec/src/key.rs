//! The one encoding of keys, the same on every host and in every release. `docs/format.md` has
//! its grammar. No encoding is a prefix of another, so distinct keys stay distinct when joined.

use std::fmt::{self, Display};
use std::io::Write;
use std::ops::Range;

use serde::ser::{self, Serialize};
use sha2::{Digest, Sha256};

/// A longer encoding is replaced by its SHA-256.
const LONGEST: usize = 128;
const MOST_NESTING: usize = 128;

pub(crate) fn encode(key: &impl Serialize) -> Result<Vec<u8>, KeyError> {
    let mut encoder = Encoder { bytes: Vec::with_capacity(48), depth: 0 };
    key.serialize(&mut encoder)?;
    if encoder.bytes.len() <= LONGEST {
        return Ok(encoder.bytes);
    }
    let mut hashed = Encoder { bytes: Vec::with_capacity(65), depth: 0 };
    hashed.raw(b"#")?;
    for byte in Sha256::digest(&encoder.bytes) {
        hashed.text(format_args!("{byte:02x}"))?;
    }
    Ok(hashed.bytes)
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct KeyError(String);

impl ser::Error for KeyError {
    fn custom<T: Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

type Encoded = Result<(), KeyError>;

/// Writes a whole key into one buffer, since every read of the store encodes one.
struct Encoder {
    bytes: Vec<u8>,
    depth: usize,
}

impl Encoder {
    fn raw(&mut self, bytes: &[u8]) -> Encoded {
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn text(&mut self, arguments: fmt::Arguments<'_>) -> Encoded {
        self.bytes.write_fmt(arguments).map_err(ser::Error::custom)
    }

    fn counted(&mut self, prefix: u8, bytes: &[u8]) -> Encoded {
        self.bytes.push(prefix);
        self.text(format_args!("{}:", bytes.len()))?;
        self.raw(bytes)
    }

    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Encoded {
        if self.depth == MOST_NESTING {
            return Err(KeyError(format!("it nests more than {MOST_NESTING} deep")));
        }
        self.depth += 1;
        let encoded = value.serialize(&mut *self);
        self.depth -= 1;
        encoded
    }

    fn open(&mut self, variant: Option<&str>, opening: u8) -> Result<Compound<'_>, KeyError> {
        if let Some(name) = variant {
            self.counted(b'v', name.as_bytes())?;
        }
        self.bytes.push(opening);
        Ok(Compound { encoder: self, pairs: Vec::new() })
    }
}

macro_rules! integers {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, value: $type) -> Encoded {
            self.text(format_args!("i{value}e"))
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Encoder {
    type Ok = ();
    type Error = KeyError;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    integers!(serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64);
    integers!(serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64);
    integers!(serialize_i128: i128, serialize_u128: u128);

    fn serialize_bool(self, value: bool) -> Encoded {
        self.raw(if value { b"T" } else { b"F" })
    }

    fn serialize_f32(self, value: f32) -> Encoded {
        self.serialize_f64(value.into())
    }

    /// Wrappers that make floats `Eq` count both zeros as one value, and all NaNs as one.
    fn serialize_f64(self, value: f64) -> Encoded {
        let bits = if value.is_nan() { 0x7ff8 << 48 } else { (value + 0.0).to_bits() };
        self.text(format_args!("f{bits:016x}"))
    }

    fn serialize_char(self, value: char) -> Encoded {
        self.counted(b'c', value.encode_utf8(&mut [0; 4]).as_bytes())
    }

    fn serialize_str(self, value: &str) -> Encoded {
        self.counted(b's', value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Encoded {
        self.counted(b'b', value)
    }

    fn serialize_none(self) -> Encoded {
        self.raw(b"N")
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Encoded {
        self.raw(b"S")?;
        self.nested(value)
    }

    fn serialize_unit(self) -> Encoded {
        self.raw(b"U")
    }

    fn serialize_unit_struct(self, _: &str) -> Encoded {
        self.serialize_unit()
    }

    fn serialize_unit_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
    ) -> Encoded {
        self.serialize_newtype_variant(name, index, variant, &())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Encoded {
        self.nested(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Encoded {
        self.counted(b'v', variant.as_bytes())?;
        self.nested(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound<'a>, KeyError> {
        self.open(None, b'l')
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound<'a>, KeyError> {
        self.open(None, b'l')
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Compound<'a>, KeyError> {
        self.open(None, b'l')
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>, KeyError> {
        self.open(Some(variant), b'l')
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound<'a>, KeyError> {
        self.open(None, b'd')
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Compound<'a>, KeyError> {
        self.open(None, b'd')
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>, KeyError> {
        self.open(Some(variant), b'd')
    }
}

struct Compound<'a> {
    encoder: &'a mut Encoder,
    /// Where each pair of a map or struct is in the encoder's bytes.
    pairs: Vec<Range<usize>>,
}

impl Compound<'_> {
    fn item<T: Serialize + ?Sized>(&mut self, item: &T) -> Encoded {
        self.encoder.nested(item)
    }

    fn key<T: Serialize + ?Sized>(&mut self, key: &T) -> Encoded {
        let start = self.encoder.bytes.len();
        self.pairs.push(start..start);
        self.value(key)
    }

    fn value<T: Serialize + ?Sized>(&mut self, value: &T) -> Encoded {
        let pair =
            self.pairs.last_mut().ok_or_else(|| KeyError("a map value has no key".into()))?;
        self.encoder.nested(value)?;
        pair.end = self.encoder.bytes.len();
        Ok(())
    }

    /// Sorts the pairs by copying them, in order, behind themselves.
    fn close(mut self) -> Encoded {
        let bytes = &mut self.encoder.bytes;
        if !self.pairs.is_sorted_by_key(|pair| &bytes[pair.clone()]) {
            let unsorted = self.pairs[0].start..bytes.len();
            self.pairs.sort_unstable_by_key(|pair| &bytes[pair.clone()]);
            self.pairs.into_iter().for_each(|pair| bytes.extend_from_within(pair));
            bytes.drain(unsorted);
        }
        self.encoder.raw(b"e")
    }
}

macro_rules! compound {
    ($trait:ident $(, $method:ident($($name:ident)?) => $add:ident)+) => {
        impl ser::$trait for Compound<'_> {
            type Ok = ();
            type Error = KeyError;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &str,)? value: &T) -> Encoded {
                $(self.key($name)?;)?
                self.$add(value)
            })+

            fn end(self) -> Encoded {
                self.close()
            }
        }
    };
}

compound!(SerializeSeq, serialize_element() => item);
compound!(SerializeTuple, serialize_element() => item);
compound!(SerializeTupleStruct, serialize_field() => item);
compound!(SerializeTupleVariant, serialize_field() => item);
compound!(SerializeMap, serialize_key() => key, serialize_value() => value);
compound!(SerializeStruct, serialize_field(name) => value);
compound!(SerializeStructVariant, serialize_field(name) => value);
