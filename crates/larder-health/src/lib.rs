#![doc = include_str!("../README.md")]

mod caller;
mod health;
mod server;
mod silence;
mod status;

pub use crate::caller::{Access, Caller, Request};
pub use crate::health::{Health, Hearing};
pub use crate::status::{Outage, Servers, Status, StoreState};
