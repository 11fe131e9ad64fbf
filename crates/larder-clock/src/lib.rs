#![doc = include_str!("../README.md")]

mod clock;
mod manual;
mod system;
mod tick;
mod timeline;

pub use crate::clock::Clock;
pub use crate::manual::ManualClock;
pub use crate::tick::{AtomicTick, Tick};
pub use crate::timeline::Timeline;
