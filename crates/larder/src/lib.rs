#![doc = include_str!("../README.md")]

mod bounds;
mod builder;
mod cache;
mod config_error;
mod entries;
mod error;
#[cfg(feature = "macros")]
#[doc(hidden)]
pub mod expansion;
mod flights;
mod loads;
mod nesting;
mod observe;
mod parts;
mod read;
mod reading;
mod refresh;
mod runtime;
mod sampler;
#[cfg_attr(not(feature = "shared"), path = "unshared.rs")]
mod shared;
mod table;
#[cfg(feature = "tower")]
pub mod tower;

pub use larder_clock::{Clock, ManualClock};
pub use larder_fifo::Eviction;
pub use larder_freshness::State;
#[cfg(feature = "macros")]
pub use larder_macros::cached;
#[cfg(feature = "memcached")]
pub use larder_memcached as memcached;
#[cfg(feature = "redis")]
pub use larder_redis as redis;
#[cfg(feature = "shared")]
pub use larder_store as store;
pub use larder_store_error::{StoreError, StoreErrorKind};

pub use crate::builder::Builder;
pub use crate::cache::{
    Cache, CacheSettings, CacheWithoutLoader, HasLoader, Load, ManualCache, WithLoader,
    WithoutLoader,
};
pub use crate::config_error::ConfigError;
pub use crate::entries::{InsertOptions, RemovalCause, Zone};
pub use crate::error::Error;
pub use crate::observe::Stats;
pub use crate::reading::{Reading, Source};
pub use crate::sampler::Verdict;
#[cfg(feature = "shared")]
pub use crate::shared::{Shared, StoreState, codec};
pub use crate::table::Update;
