#![doc = include_str!("../README.md")]

mod agenda;
mod allocator;
mod cache;
mod calendar;
mod entry;
mod eviction;
mod index;
mod ledger;
mod lender;
mod misses;
mod place;
mod policy;
mod queues;
mod raw;
mod removed;
mod room;
mod seat;
mod shard;
mod shards;
mod slots;
mod sync;
mod usage;
mod weights;
mod whole;

pub use larder_clock::{Clock, ManualClock, Tick, Timeline};

pub use crate::cache::FifoCache;
pub use crate::entry::Entry;
pub use crate::eviction::Eviction;
pub use crate::raw::RawCache;
pub use crate::removed::{Cause, Removed};
