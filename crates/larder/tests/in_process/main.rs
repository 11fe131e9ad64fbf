//! A cache in one process, in paused time.

mod ageing;
mod batches;
mod blocking;
mod deadlines;
mod failure;
mod freeing;
mod histories;
mod inserted;
mod limits;
mod manual;
mod memory;
mod nesting;
mod observing;
mod one_load;
#[path = "../origin/mod.rs"]
mod origin;
mod overload;
mod own_ttl;
mod pressure;
mod proportion;
mod sampling;
mod scoped;
mod settings;
mod tags;
mod updates;
mod users_code;
mod windows;
mod writes_win;
