use core::time::Duration;

/// Where an entry is in its life. These three cover all of it, so the list is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum State {
    /// Younger than its TTL.
    Fresh,
    /// Past its TTL, and served while it is refreshed.
    Stale,
    /// Past its stale window. It is served only in place of a failed load, up to its limit.
    Expired,
}

/// What is being done to replace an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refresh {
    /// No load is running, and none has failed.
    Idle,
    /// A load is running, and none has failed.
    Running,
    /// The last load failed, and it is too soon to try again.
    BackingOff,
    /// The last load failed, and it is time to try again.
    RetryDue,
    /// The last load failed, and another is running.
    Retrying,
}

/// What a reader must do about an entry.
///
/// A reader has to act on every variant, so the list is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Decision {
    /// Return the value.
    Serve,
    /// Return the value, and start a load in the background.
    ServeAndRefresh,
    /// Start or join a load and wait this long for it. Then decide again, without waiting.
    Wait(Duration),
    /// Return the value and leave the origin alone: it failed a moment ago.
    BackOff,
    /// Start or join a load. If it fails, the value stands in, provided it is within its limit.
    LoadOrStandIn,
    /// Start or join a load. The value must not be returned.
    Load,
}
