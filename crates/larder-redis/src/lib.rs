#![doc = include_str!("../README.md")]

mod broadcast;
mod commands;
mod connection;
mod error;
mod link;
mod node;
mod sentinel;
mod store;
mod subscription;
mod topology;
mod url;

/// The version of the `redis` crate whose clients [`RedisStore`] accepts.
pub use redis;

pub use crate::store::RedisStore;
