//! What the origin has to bear when real servers meet a burst, or half work.
//!
//! The caches have the default `store_timeout`, since a busy machine must not trip it.
#![cfg(all(unix, feature = "redis", feature = "memcached"))]

mod bursts;
mod busy;
mod failovers;
mod fleet;
mod loaded;
mod operations;
mod outages;
mod partial_failures;
mod recipes;
mod refusals;
mod tags;
