#![doc = include_str!("../README.md")]

mod address;
mod connection;
mod dialogue;
mod error;
mod greeting;
mod labels;
#[cfg(feature = "tls")]
mod last_byte;
mod options;
mod pool;
mod reply;
mod store;
#[cfg(feature = "tls")]
mod tls;
mod transport;

pub use crate::options::MemcachedOptions;
pub use crate::store::MemcachedStore;
