#![doc = include_str!("../README.md")]

mod flight;
mod flights;
mod lock;
mod queues;
mod shards;
mod single_flight;
mod sync;

pub use crate::flight::Flight;
pub use crate::flights::{Flights, Gate};
pub use crate::lock::{KeyGuard, KeyedLock};
pub use crate::single_flight::SingleFlight;
