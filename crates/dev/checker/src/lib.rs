#![doc = include_str!("../README.md")]

mod fault;
mod history;
mod index;
mod operation;
mod outages;
mod rules;
mod terms;
#[cfg(test)]
mod tests;
mod timeline;
mod violation;

pub use crate::fault::{Fault, Target};
pub use crate::history::{
    Call, Ending, History, Level, Load, Outcome, ProcessId, Row, Run, Time, Traffic,
};
pub use crate::operation::{Key, Operation, Tag};
pub use crate::rules::{spare_loads, violations};
pub use crate::terms::{KeyTerms, Machine, StoreTerms, Terms};
pub use crate::timeline::timeline;
pub use crate::violation::{Rule, Violation};
