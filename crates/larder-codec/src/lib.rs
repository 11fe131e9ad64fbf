#![doc = include_str!("../README.md")]

mod codec;
mod envelope;
mod fingerprint;
#[cfg(test)]
mod format_tests;
#[cfg(feature = "json")]
mod json;
mod key;
mod message_pack;
mod shape;
mod typed;

pub use crate::codec::{Codec, CodecError};
pub use crate::envelope::{Format, Serde, StoredLife};
#[cfg(feature = "json")]
pub use crate::json::Json;
pub use crate::message_pack::MessagePack;
