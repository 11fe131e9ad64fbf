//! The one encoding of keys, the same on every host and in every release. `docs/format.md` has
//! its grammar. No encoding is a prefix of another, so distinct keys stay distinct when joined.

use std::fmt::{self, Display};

use serde::ser::{self, Serialize};
use sha2::{Digest, Sha256};

/// A longer encoding is replaced by its SHA-256.
const LONGEST: usize = 128;
const MOST_NESTING: usize = 128;

pub(super) fn encode(key: &impl Serialize) -> Result<Vec<u8>, KeyError> {
    let bytes = key.serialize(Encoder { depth: 0 })?;
    if bytes.len() <= LONGEST {
        return Ok(bytes);
    }
    let hex: String = Sha256::digest(&bytes).iter().map(|byte| format!("{byte:02x}")).collect();
    Ok(format!("#{hex}").into_bytes())
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct KeyError(String);

impl ser::Error for KeyError {
    fn custom<T: Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

type Encoded = Result<Vec<u8>, KeyError>;

fn counted(prefix: &str, bytes: &[u8]) -> Vec<u8> {
    [format!("{prefix}{}:", bytes.len()).as_bytes(), bytes].concat()
}

fn text(arguments: fmt::Arguments<'_>) -> Encoded {
    Ok(arguments.to_string().into_bytes())
}

#[derive(Clone, Copy)]
struct Encoder {
    depth: usize,
}

impl Encoder {
    fn nested<T: Serialize + ?Sized>(self, value: &T) -> Encoded {
        if self.depth == MOST_NESTING {
            return Err(KeyError(format!("it nests more than {MOST_NESTING} deep")));
        }
        value.serialize(Self { depth: self.depth + 1 })
    }

    fn open(self, variant: Option<&str>, kind: Kind) -> Result<Compound, KeyError> {
        let head = variant.map_or_else(Vec::new, |name| counted("v", name.as_bytes()));
        Ok(Compound { encoder: self, head, kind, items: Vec::new() })
    }
}

macro_rules! integers {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, value: $type) -> Encoded {
            text(format_args!("i{value}e"))
        }
    )*};
}

impl ser::Serializer for Encoder {
    type Ok = Vec<u8>;
    type Error = KeyError;
    type SerializeSeq = Compound;
    type SerializeTuple = Compound;
    type SerializeTupleStruct = Compound;
    type SerializeTupleVariant = Compound;
    type SerializeMap = Compound;
    type SerializeStruct = Compound;
    type SerializeStructVariant = Compound;

    integers!(serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64);
    integers!(serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64);
    integers!(serialize_i128: i128, serialize_u128: u128);

    fn serialize_bool(self, value: bool) -> Encoded {
        Ok(vec![if value { b'T' } else { b'F' }])
    }

    fn serialize_f32(self, value: f32) -> Encoded {
        self.serialize_f64(value.into())
    }

    /// Wrappers that make floats `Eq` count both zeros as one value, and all NaNs as one.
    fn serialize_f64(self, value: f64) -> Encoded {
        let bits = if value.is_nan() { 0x7ff8 << 48 } else { (value + 0.0).to_bits() };
        text(format_args!("f{bits:016x}"))
    }

    fn serialize_char(self, value: char) -> Encoded {
        Ok(counted("c", value.encode_utf8(&mut [0; 4]).as_bytes()))
    }

    fn serialize_str(self, value: &str) -> Encoded {
        Ok(counted("s", value.as_bytes()))
    }

    fn serialize_bytes(self, value: &[u8]) -> Encoded {
        Ok(counted("b", value))
    }

    fn serialize_none(self) -> Encoded {
        Ok(vec![b'N'])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Encoded {
        Ok([vec![b'S'], self.nested(value)?].concat())
    }

    fn serialize_unit(self) -> Encoded {
        Ok(vec![b'U'])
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
        Ok([counted("v", variant.as_bytes()), self.nested(value)?].concat())
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound, KeyError> {
        self.open(None, Kind::List)
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound, KeyError> {
        self.open(None, Kind::List)
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Compound, KeyError> {
        self.open(None, Kind::List)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound, KeyError> {
        self.open(Some(variant), Kind::List)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound, KeyError> {
        self.open(None, Kind::Map)
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Compound, KeyError> {
        self.open(None, Kind::Map)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound, KeyError> {
        self.open(Some(variant), Kind::Map)
    }
}

#[derive(PartialEq)]
enum Kind {
    List,
    /// Each item is a key followed by its value, and they are sorted.
    Map,
}

struct Compound {
    encoder: Encoder,
    head: Vec<u8>,
    kind: Kind,
    items: Vec<Vec<u8>>,
}

impl Compound {
    fn push<T: Serialize + ?Sized>(&mut self, item: &T) -> Result<(), KeyError> {
        self.items.push(self.encoder.nested(item)?);
        Ok(())
    }

    fn append<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), KeyError> {
        let pair =
            self.items.last_mut().ok_or_else(|| KeyError("a map value has no key".into()))?;
        pair.extend(self.encoder.nested(value)?);
        Ok(())
    }

    fn close(mut self) -> Encoded {
        if self.kind == Kind::Map {
            self.items.sort_unstable();
        }
        let opening = if self.kind == Kind::Map { b'd' } else { b'l' };
        Ok([self.head, vec![opening], self.items.concat(), vec![b'e']].concat())
    }
}

macro_rules! compound {
    ($trait:ident $(, $method:ident($($name:ident)?) => $add:ident)+) => {
        impl ser::$trait for Compound {
            type Ok = Vec<u8>;
            type Error = KeyError;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &str,)? value: &T) -> Result<(), KeyError> {
                $(self.push($name)?;)?
                self.$add(value)
            })+

            fn end(self) -> Encoded {
                self.close()
            }
        }
    };
}

compound!(SerializeSeq, serialize_element() => push);
compound!(SerializeTuple, serialize_element() => push);
compound!(SerializeTupleStruct, serialize_field() => push);
compound!(SerializeTupleVariant, serialize_field() => push);
compound!(SerializeMap, serialize_key() => push, serialize_value() => append);
compound!(SerializeStruct, serialize_field(name) => append);
compound!(SerializeStructVariant, serialize_field(name) => append);
