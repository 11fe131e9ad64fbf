#![doc = include_str!("../README.md")]

mod batch_size;
mod calls;
mod count;
mod leases;
mod lines;
mod link;
mod note;
mod observer;
mod overflow;
mod pending;
mod probes;
mod queue;
mod reads;
mod recent;
mod recovery;
mod runtime;
mod tasks;
mod turns;
mod uploads;
mod waiter;
mod watch;
mod window;
mod writes;

pub use crate::leases::HeldLease;
pub use crate::link::{Link, LinkSettings};
pub use crate::observer::Observer;
pub use crate::pending::Invalidation;
pub use crate::reads::Found;
pub use crate::turns::{Turn, TurnKind, Turns};
pub use crate::waiter::{Advice, Look, Waiter};
pub use crate::writes::StoreWrite;
