use std::time::{Duration, SystemTime};

/// A source of time that can stand in for the system's.
///
/// It is read while locks are held, so it must be quick and must not call the cache it serves.
pub trait Clock: Send + Sync + 'static {
    /// The time since any fixed moment. It must never decrease.
    fn elapsed(&self) -> Duration;

    /// The date and time, for what happens at a time of day.
    fn wall(&self) -> SystemTime {
        SystemTime::now()
    }
}
