//! Loaders that read a cache: knowing that a read is a loader's, refusing cycles, and keeping the
//! limit on loads from deadlocking.

mod cycle;
mod dependency;
mod epoch;
mod handle;

pub(crate) use self::cycle::{Awaited, LoadId, raise_demand};
pub(crate) use self::dependency::Dependency;
pub(crate) use self::epoch::Epoch;
pub(crate) use self::handle::{Errand, LoadHandle};
