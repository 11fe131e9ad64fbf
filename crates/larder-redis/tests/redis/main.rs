//! The store against real servers.

mod cache;
mod connecting;
mod contract;
mod data;
mod interruptions;
mod outages;
