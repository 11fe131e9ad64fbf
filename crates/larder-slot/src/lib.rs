#![doc = include_str!("../README.md")]

mod fields;
mod record;
mod slot;
pub mod tag_record;

pub use crate::fields::{Fields, PREAMBLE, host_time, micros};
pub use crate::record::{Entry, Record, Version};
pub use crate::slot::{Slot, SlotEntry, WRITTEN_AT};
