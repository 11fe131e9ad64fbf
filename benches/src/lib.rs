//! The caches, workloads and traces that larder's benchmarks and programs share.

pub mod contender;
pub mod heap;
pub mod keyed_lock;
pub mod optimum;
pub mod origin;
pub mod page;
pub mod pauses;
pub mod peer;
pub mod replay;
pub mod rounds;
pub mod service;
pub mod shape;
pub mod shop;
pub mod table;
pub mod threads;
pub mod trace;
pub mod workload;
pub mod written;
