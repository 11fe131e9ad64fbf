#![doc = include_str!("../README.md")]
#![cfg(unix)]

mod child;
mod command;
mod fault;
mod fill;
mod fleet;
mod history;
mod origin;
mod parent;
mod placement;
mod plan;
mod puppet;
mod recorder;
mod report;
mod server;
mod soak;
mod terms;
mod worker;
mod workload;

pub use crate::child::Child;
pub use crate::command::run;
pub use crate::server::{Server, ServerKind};
