#![doc = include_str!("../README.md")]

mod hasher;
#[cfg(feature = "numbers")]
mod numbers;
#[cfg(larder_simulation)]
mod simulation;

pub use crate::hasher::{HashMap, HashSet, RandomState};
#[cfg(feature = "tokens")]
pub use crate::numbers::token;
#[cfg(feature = "numbers")]
pub use crate::numbers::{fraction, shuffle};
#[cfg(larder_simulation)]
pub use crate::simulation::{adopted, simulate, simulated_date};
