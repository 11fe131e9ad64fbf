//! Several caches on one store. Those that need separate processes are in `larder-soak`.
#![cfg(feature = "shared")]

mod backends;
mod batches;
mod busy;
mod derived;
mod failovers;
mod faulty;
mod leaving;
mod nesting;
#[path = "../origin/mod.rs"]
mod origin;
mod other_reads;
mod outages;
mod refreshes;
#[cfg(all(feature = "redis", feature = "memcached"))]
mod servers;
mod sharing;
mod slow_replies;
mod state;
mod trust;
mod unshareable;
mod values;
mod writes;
