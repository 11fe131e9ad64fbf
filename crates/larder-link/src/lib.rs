#![doc = include_str!("../README.md")]
#![expect(missing_docs, missing_debug_implementations)]

mod batch_size;
mod calls;
mod health;
mod leases;
mod link;
mod overflow;
mod pending;
mod queue;
mod reads;
mod recovery;
mod runtime;
mod tasks;
mod writes;

pub use crate::health::{Availability, Health};
pub use crate::leases::HeldLease;
pub use crate::link::{Link, LinkSettings};
pub use crate::pending::Invalidation;
pub use crate::reads::Found;
pub use crate::recovery::Observer;
pub use crate::writes::StoreWrite;
