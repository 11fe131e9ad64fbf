#![doc = include_str!("../README.md")]

mod client;
mod current;
mod dispatch;
mod generation;
mod grant;
mod invalidation;
mod keys;
mod meter;
mod op;
mod outlines;
mod reading;
mod reservations;
mod server;
mod sight;
mod store;
mod tags;
mod trimming;
mod writing;

pub use larder_slot::host_time;

pub use crate::client::{Abandoned, Client, Notices, Size, TagLog};
pub use crate::generation::{LOG_KEPT, LOG_SLACK, last_generation, trimmed};
pub use crate::keys::prefix;
pub use crate::meter::{Meter, Metered};
pub use crate::op::{Answer, Broadcast, Change, Glimpse, Guard, HEAD, Item, Op, Payload};
pub use crate::server::{Server, interrupted};
#[doc(hidden)]
pub use crate::store::expansion;
