use std::time::Instant;

use futures_core::stream::BoxStream;

/// The stream that [`Store::subscribe`](crate::Store::subscribe) returns: any `futures` 0.3 stream, boxed.
pub type Events = BoxStream<'static, Event>;

/// What a subscriber hears of other members' writes, and of the subscription itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The subscription is live: no write since it began, or since the last [`Gap`](Self::Gap)
    /// ended, has been lost.
    ///
    /// The subscriber may rely on that until the instant, and no longer without another `Live`.
    /// A store that pings counts the instant from when it *sent* the answered ping, so that a
    /// process that was paused does not trust old news. `None` is for a store that cannot lose
    /// a message unnoticed.
    Live(Option<Instant>),
    /// Messages may be lost from some time before this event until the next
    /// [`Live`](Self::Live). A store can [say why](crate::Namespace::set_gap_cause).
    Gap,
    /// The entry under this key was replaced or removed.
    Key(Vec<u8>),
    /// This tag was invalidated.
    Tag(String),
    /// The namespace was cleared, or a message was not understood.
    Clear,
    /// A server was replaced by another, or has restarted, so the writes that it acknowledged last
    /// may be lost. Calls that begin from now on go to its successor. The cache sends its recent
    /// writes again, as invalidations.
    ///
    /// It may come during a gap, and says nothing of the subscription.
    ///
    /// The number is that of the successor, as [`Store::server_of`](crate::Store::server_of) gives
    /// it. With `None`, any write may be lost.
    Failover(Option<u64>),
}
