use larder_slot::Version;

use crate::read::Lease;

/// By what right a [`Store::put`](crate::Store::put) writes.
///
/// Every store must honour every variant, so the list is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Put<'a> {
    /// A caller's own value. It is never refused, ends any lease, and is broadcast.
    Insert,
    /// A load's value. It is stored only under this lease, and is not broadcast.
    Load(&'a Lease),
    /// As `Load`, but broadcast, because it must displace copies that are still fresh.
    Refresh(&'a Lease),
}

impl<'a> Put<'a> {
    /// The lease that the put needs, unless it is an insert.
    pub fn lease(self) -> Option<&'a Lease> {
        match self {
            Self::Insert => None,
            Self::Load(lease) | Self::Refresh(lease) => Some(lease),
        }
    }

    /// Whether the other members are told of the put.
    pub fn is_broadcast(self) -> bool {
        !matches!(self, Self::Load(_))
    }
}

/// What came of a [`Store::put`](crate::Store::put).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PutOutcome {
    /// The record was stored with this version.
    Stored(Version),
    /// The lease was lost, or the namespace was cleared or one of the record's tags invalidated
    /// since it was taken. No read returns the record, and this lease blocks nobody any longer.
    /// Another holder's lease is untouched.
    Refused,
    /// The record is over the store's size limit. The put took effect as a removal: the older
    /// entry and the lease are gone, and it was broadcast if a stored record would have been.
    TooLarge,
    /// The record is over the store's size limit, and its [`substitute`](crate::Record::substitute) was
    /// stored with this version.
    Substituted(Version),
    /// As `Refused`, but no write is known to have come first: so many tags were invalidated under
    /// the lease that the store cannot tell whether the record's were among them.
    TagsUnknown,
    /// As `Refused`, and the cause is known: the namespace was cleared, or one of the record's tags
    /// invalidated, under the lease. A store that says so keeps a cache from suspecting that it loses
    /// leases.
    Invalidated,
}
