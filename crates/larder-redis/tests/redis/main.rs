//! The store against real servers.

mod broadcasts;
mod cache;
mod connecting;
mod contract;
mod credentials;
mod data;
mod failovers;
mod interruptions;
mod membership;
mod outages;
mod pressure;
mod probes;
mod runtimes;
