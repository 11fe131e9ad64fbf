//! Compares values that have no `Eq`, by all that their `Serialize` tells of them.

use std::hash::Hash;

use ahash::RandomState;
use serde::de::value::Error;
use serde::ser::{self, Serialize};

const HASHER: RandomState = RandomState::with_seeds(1, 2, 3, 4);

/// A hash of a value's content, number types, and names of types, variants and fields. It ignores
/// the order in a sequence or map, because two equal hash tables give their items in any order.
#[derive(Default)]
pub(crate) struct Fingerprint {
    pub(crate) hash: u64,
    /// How many `u8`s the value has.
    pub(crate) bytes: usize,
    /// Whether it has such a thing as `Some(None)`, which a format with one null writes as `None`.
    pub(crate) has_some_null: bool,
    is_compact: bool,
}

impl Fingerprint {
    /// Prefers the human-readable form, which can say more: only it has an IPv6 socket's scope.
    pub(crate) fn of(value: &impl Serialize) -> Result<Self, Error> {
        let take = |is_compact| {
            let mut print = Self { is_compact, ..Self::default() };
            value.serialize(&mut print).map(|hash| Self { hash, ..print })
        };
        take(false).or_else(|_| take(true))
    }

    fn open(&mut self, kind: Kind, names: impl Hash) -> Result<Compound<'_>, Error> {
        Ok(Compound { print: self, hash: hash(kind, names)?, key: 0 })
    }
}

#[derive(Hash)]
enum Kind {
    Scalar(u8),
    Some,
    Variant,
    Sequence,
    Tuple,
    Map,
    Struct,
    Item,
}

/// The hash of all that is written as a null has this bit, and no other hash does.
const NULL: u64 = 1;

fn hash(kind: Kind, content: impl Hash) -> Result<u64, Error> {
    Ok(HASHER.hash_one((kind, content)) & !NULL)
}

macro_rules! scalars {
    ($($kind:literal $method:ident($type:ty $(, $bits:ident)?)),*) => {$(
        fn $method(self, value: $type) -> Result<u64, Error> {
            hash(Kind::Scalar($kind), value$(.$bits())?)
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Fingerprint {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    scalars!(1 serialize_u16(u16), 2 serialize_u32(u32), 3 serialize_u64(u64));
    scalars!(4 serialize_u128(u128), 5 serialize_i8(i8), 6 serialize_i16(i16));
    scalars!(7 serialize_i32(i32), 8 serialize_i64(i64), 9 serialize_i128(i128));
    scalars!(10 serialize_f32(f32, to_bits), 11 serialize_f64(f64, to_bits));
    scalars!(12 serialize_bool(bool), 13 serialize_char(char));
    scalars!(14 serialize_str(&str), 15 serialize_bytes(&[u8]), 16 serialize_unit_struct(&str));

    fn is_human_readable(&self) -> bool {
        !self.is_compact
    }

    fn serialize_u8(self, value: u8) -> Result<u64, Error> {
        self.bytes += 1;
        hash(Kind::Scalar(0), value)
    }

    fn serialize_none(self) -> Result<u64, Error> {
        Ok(hash(Kind::Scalar(17), ())? | NULL)
    }

    fn serialize_unit(self) -> Result<u64, Error> {
        Ok(hash(Kind::Scalar(18), ())? | NULL)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<u64, Error> {
        let content = value.serialize(&mut *self)?;
        self.has_some_null |= content & NULL != 0;
        hash(Kind::Some, content)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &str,
        value: &T,
    ) -> Result<u64, Error> {
        let content = value.serialize(self)?;
        Ok(hash(Kind::Struct, (name, content))? | content & NULL)
    }

    fn serialize_unit_variant(self, name: &str, _: u32, variant: &str) -> Result<u64, Error> {
        hash(Kind::Variant, (name, variant))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result<u64, Error> {
        hash(Kind::Variant, (name, variant, value.serialize(self)?))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound<'a>, Error> {
        self.open(Kind::Sequence, ())
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound<'a>, Error> {
        self.open(Kind::Tuple, ())
    }

    fn serialize_tuple_struct(self, name: &str, _: usize) -> Result<Compound<'a>, Error> {
        self.open(Kind::Tuple, name)
    }

    fn serialize_tuple_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>, Error> {
        self.open(Kind::Tuple, (name, variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound<'a>, Error> {
        self.open(Kind::Map, ())
    }

    fn serialize_struct(self, name: &str, _: usize) -> Result<Compound<'a>, Error> {
        self.open(Kind::Struct, name)
    }

    fn serialize_struct_variant(
        self,
        name: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>, Error> {
        self.open(Kind::Struct, (name, variant))
    }
}

pub(crate) struct Compound<'a> {
    print: &'a mut Fingerprint,
    hash: u64,
    /// The hash of a map's latest key.
    key: u64,
}

impl Compound<'_> {
    fn in_order(&mut self, item: impl Hash) -> Result<(), Error> {
        hash(Kind::Item, (self.hash, item)).map(|hash| self.hash = hash)
    }

    fn in_any_order(&mut self, item: impl Hash) -> Result<(), Error> {
        hash(Kind::Item, (self.key, item)).map(|hash| self.hash = self.hash.wrapping_add(hash))
    }

    fn set_key(&mut self, key: impl Hash) -> Result<(), Error> {
        hash(Kind::Item, key).map(|hash| self.key = hash)
    }
}

macro_rules! compound {
    ($trait:ident $(, $method:ident($($name:ident)?) => $add:ident)+) => {
        impl ser::$trait for Compound<'_> {
            type Ok = u64;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: &str,)? value: &T) -> Result<(), Error> {
                let item = value.serialize(&mut *self.print)?;
                self.$add(($($name,)? item,))
            })+

            fn end(self) -> Result<u64, Error> {
                Ok(self.hash)
            }
        }
    };
}

compound!(SerializeSeq, serialize_element() => in_any_order);
compound!(SerializeTuple, serialize_element() => in_order);
compound!(SerializeTupleStruct, serialize_field() => in_order);
compound!(SerializeTupleVariant, serialize_field() => in_order);
compound!(SerializeMap, serialize_key() => set_key, serialize_value() => in_any_order);
compound!(SerializeStruct, serialize_field(name) => in_order);
compound!(SerializeStructVariant, serialize_field(name) => in_order);
