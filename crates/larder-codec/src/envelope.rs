//! The bytes that a cache hands to a store: a version, a TTL, an age, the codec's name, then the value.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use larder_store_error::{StoreError, StoreErrorKind};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::Codec;
use crate::key;

const VERSION: u8 = 1;
const OWN_TTL: u8 = 0b1;
const MARKER: u8 = 0b10;
const LARGEST: usize = 16 << 20;

/// A value's life, as its writer had it.
#[derive(Clone, Copy, Debug)]
pub struct StoredLife {
    /// When it was sent. The store counts on from when it arrives.
    pub age: Duration,
    /// The age from which it is stale.
    pub ttl: Duration,
    /// Set for this value by its loader or inserter, so a reader's own TTL does not shorten it.
    pub is_own: bool,
}

/// Hides serde and the codec's type from the rest of a cache.
pub trait Format<K, V>: Send + Sync {
    /// The key as a store knows it.
    fn key(&self, key: &K) -> Result<Vec<u8>, StoreError>;
    /// The value in its envelope.
    fn seal(&self, value: &V, life: StoredLife) -> Result<Vec<u8>, StoreError>;
    /// Stands in for a value that is too large or cannot be encoded, of which each process keeps
    /// its own. A release that does not know markers takes one for a miss.
    fn marker(&self, life: StoredLife) -> Vec<u8>;
    /// A marker has no value.
    fn open(&self, bytes: &[u8]) -> Result<(Option<V>, StoredLife), StoreError>;
}

impl StoredLife {
    /// That of an envelope which was opened before, from its first 18 bytes.
    pub fn of(bytes: &[u8]) -> Result<Self, StoreError> {
        Ok(split_life(bytes).ok_or_else(|| bad("the entry is corrupt"))?.0)
    }
}

/// The [`Format`] of any keys and values that serde knows, with this codec for the values.
#[derive(Debug)]
pub struct Serde<C>(pub C);

impl<K: Serialize, V: Serialize + DeserializeOwned, C: Codec> Format<K, V> for Serde<C> {
    fn key(&self, key: &K) -> Result<Vec<u8>, StoreError> {
        users_code("the key cannot be encoded", || key::encode(key))
    }

    fn seal(&self, value: &V, life: StoredLife) -> Result<Vec<u8>, StoreError> {
        let payload = users_code("the value cannot be encoded", || self.0.encode_checked(value))?;
        let bytes = join(life, self.0.name(), Some(&payload));
        check_size(&bytes)?;
        Ok(bytes)
    }

    fn marker(&self, life: StoredLife) -> Vec<u8> {
        join(life, self.0.name(), None)
    }

    fn open(&self, bytes: &[u8]) -> Result<(Option<V>, StoredLife), StoreError> {
        check_size(bytes)?;
        if let Some(version) = bytes.first().filter(|&&version| version != VERSION) {
            return Err(bad(format_args!("the entry has the unknown format version {version}")));
        }
        let Parts { life, codec, payload } =
            split(bytes).ok_or_else(|| bad("the entry is corrupt"))?;
        if codec != self.0.name().as_bytes() {
            let (theirs, ours) = (codec.escape_ascii(), self.0.name());
            return Err(bad(format_args!("the entry's codec is {theirs}, not {ours}")));
        }
        let decode = |payload| users_code("the value does not decode", || self.0.decode(payload));
        Ok((payload.map(decode).transpose()?, life))
    }
}

fn join(life: StoredLife, codec: &str, payload: Option<&[u8]>) -> Vec<u8> {
    let [ttl, age] = [life.ttl, life.age]
        .map(|time| u64::try_from(time.as_nanos()).unwrap_or(u64::MAX).to_be_bytes());
    let flags = if life.is_own { OWN_TTL } else { 0 } | if payload.is_none() { MARKER } else { 0 };
    let (codec, payload) = (codec.as_bytes(), payload.unwrap_or_default());
    [&[VERSION, flags][..], &ttl, &age, &[codec.len() as u8], codec, payload].concat()
}

struct Parts<'a> {
    life: StoredLife,
    codec: &'a [u8],
    /// `None` for a marker.
    payload: Option<&'a [u8]>,
}

fn split_life(bytes: &[u8]) -> Option<(StoredLife, u8, &[u8])> {
    let (&[_version, flags], rest) = bytes.split_first_chunk()?;
    let (ttl, rest) = split_duration(rest)?;
    let (age, rest) = split_duration(rest)?;
    Some((StoredLife { age, ttl, is_own: flags & OWN_TTL != 0 }, flags, rest))
}

fn split(bytes: &[u8]) -> Option<Parts<'_>> {
    let (life, flags, rest) = split_life(bytes)?;
    let (&codec_len, rest) = rest.split_first()?;
    let (codec, payload) = rest.split_at_checked(codec_len.into())?;
    let payload = match flags & !OWN_TTL {
        0 => Some(payload),
        MARKER if payload.is_empty() => None,
        _ => return None,
    };
    Some(Parts { life, codec, payload })
}

fn split_duration(bytes: &[u8]) -> Option<(Duration, &[u8])> {
    let (&nanos, rest) = bytes.split_first_chunk()?;
    match u64::from_be_bytes(nanos) {
        u64::MAX => Some((Duration::MAX, rest)),
        nanos => Some((Duration::from_nanos(nanos), rest)),
    }
}

fn check_size(bytes: &[u8]) -> Result<(), StoreError> {
    match bytes.len() {
        ..=LARGEST => Ok(()),
        len => Err(StoreError::new(
            StoreErrorKind::TooLarge,
            format_args!("{len} bytes, and the limit is 16 MiB"),
        )),
    }
}

fn users_code<T, F: Display>(
    what: &str,
    code: impl FnOnce() -> Result<T, F>,
) -> Result<T, StoreError> {
    match catch_unwind(AssertUnwindSafe(code)) {
        Ok(result) => result.map_err(|cause| bad(format_args!("{what}: {cause}"))),
        Err(_) => Err(bad(format_args!("{what}: its serde code panicked"))),
    }
}

fn bad(cause: impl Display) -> StoreError {
    StoreError::new(StoreErrorKind::Data, cause)
}
