#![doc = include_str!("../README.md")]
#![cfg_attr(
    not(feature = "shared"),
    expect(dead_code, reason = "the engine's side of the shared tier is compiled either way")
)]

mod builder;
mod cache;
mod context;
mod cycle;
mod engine;
mod error;
#[cfg(feature = "macros")]
#[doc(hidden)]
pub mod expansion;
mod flight;
mod hooks;
mod journal;
mod lifetime;
mod limit;
#[cfg(feature = "metrics")]
mod metrics;
mod options;
mod reading;
mod register;
mod runtime;
mod sampler;
mod schedule;
#[cfg(feature = "shared")]
mod shared;
mod stats;
mod stored;
mod sync;
mod timeline;
#[cfg(feature = "tower")]
pub mod tower;
mod trace;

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
pub use larder_store::{StoreError, StoreErrorKind};

pub use crate::builder::{Builder, ConfigError};
pub use crate::cache::{Cache, WithLoader, WithoutLoader};
pub use crate::context::Load;
pub use crate::error::Error;
pub use crate::hooks::RemovalCause;
pub use crate::options::InsertOptions;
pub use crate::reading::{Reading, Source};
pub use crate::sampler::Verdict;
pub use crate::schedule::Zone;
#[cfg(feature = "shared")]
pub use crate::shared::{Shared, codec};
pub use crate::stats::Stats;
