#![doc = include_str!("../README.md")]

mod client;
mod dispatch;
mod generation;
mod grant;
mod invalidation;
mod keys;
mod reading;
mod server;
mod store;
mod tags;
mod writing;

pub use larder_slot::host_time;

pub use crate::client::{Abandoned, Client, Notices, TagLog};
pub use crate::keys::prefix;
pub use crate::server::{Answer, Broadcast, Change, Guard, Item, Op, Payload, Server, interrupted};
#[doc(hidden)]
pub use crate::store::expansion;
