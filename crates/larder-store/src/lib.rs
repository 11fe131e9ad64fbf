//! The contract between a larder cache and a store that several processes share.

mod error;
mod event;
mod leases;
mod memory;
mod names;
mod namespace;
mod read;
mod store;
mod write;

pub use async_trait::async_trait;

pub use crate::error::{StoreError, StoreErrorKind};
pub use crate::event::{Event, Events};
pub use crate::memory::MemoryStore;
pub use crate::namespace::Namespace;
pub use crate::read::{Claim, Entry, Lease, Read, Reply, Version};
pub use crate::store::Store;
pub use crate::write::{Put, PutOutcome, Record};
