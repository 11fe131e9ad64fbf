#![doc = include_str!("../README.md")]

mod backend;
#[cfg(feature = "conformance")]
pub mod conformance;
mod error;
mod event;
mod leases;
mod memory;
mod names;
mod namespace;
mod read;
mod state;
mod store;
mod write;

pub use async_trait::async_trait;
pub use larder_slot::{Entry, Record, Version};

pub use crate::backend::{Backend, LockingBackend, LockingStore, PlainStore};
pub use crate::error::{Refusal, StoreError, StoreErrorKind};
pub use crate::event::{Event, Events};
pub use crate::memory::MemoryStore;
pub use crate::namespace::Namespace;
pub use crate::read::{Claim, Lease, Read, Reply};
pub use crate::store::{Part, Store};
pub use crate::write::{Put, PutOutcome};
