#![doc = include_str!("../README.md")]

mod attempt;
mod broadcast;
mod cluster;
mod commands;
mod connection;
mod credentials;
mod dialer;
mod directory;
mod endpoint;
mod error;
mod failovers;
mod listener;
mod members;
mod node;
mod probe;
mod router;
mod runtimes;
mod sentinel;
mod slots;
mod socket;
mod stagger;
mod store;
mod subscription;
mod topology;
mod url;
mod wire;

/// The version of the `redis` crate whose clients [`RedisStore`] accepts.
pub use redis;

pub use crate::credentials::Credentials;
pub use crate::store::RedisStore;
