#![doc = include_str!("../README.md")]

mod address;
mod connection;
mod dialogue;
mod pool;
mod reply;
mod store;

pub use crate::store::MemcachedStore;
