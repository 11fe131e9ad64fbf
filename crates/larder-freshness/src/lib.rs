#![doc = include_str!("../README.md")]
#![no_std]

mod backoff;
mod decision;
mod policy;

pub use crate::backoff::Backoff;
pub use crate::decision::{Decision, Refresh, State};
pub use crate::policy::Policy;
