#![doc = include_str!("../README.md")]

mod line;
mod order;
mod pace;
mod queue;
mod shared;
mod state;
mod sync;
mod ticket;

pub use crate::line::{Line, Step};
pub use crate::queue::Queue;
pub use crate::state::{Request, Standing, Work};
pub use crate::ticket::Ticket;
