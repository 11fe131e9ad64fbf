use larder_slot::{Entry, Version};

/// One key of a [`Store::get`](crate::Store::get).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Read<'a> {
    /// The key: any bytes.
    pub key: &'a [u8],
    /// When to take the key's lease.
    pub claim: Claim,
}

impl<'a> Read<'a> {
    /// A read of `key` that takes the lease as `claim` says.
    pub fn new(key: &'a [u8], claim: Claim) -> Self {
        Self { key, claim }
    }
}

/// When a read takes the key's lease.
///
/// Every store must honour every variant, so the list is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Only read.
    Never,
    /// If nobody holds it, and the entry is missing or has reached its
    /// [`due_after`](crate::Record::due_after).
    IfDue,
    /// As `IfDue`, and also if nobody holds it and the entry still has this version.
    IfDueOr(Version),
    /// Whatever the entry's age, and from whoever holds it.
    Always,
}

impl Claim {
    /// Whether a read takes the lease. `fresh` is the entry's version, unless it is missing or due.
    pub fn takes(self, fresh: Option<Version>, held: bool) -> bool {
        match self {
            Self::Never => false,
            Self::IfDue => !held && fresh.is_none(),
            Self::IfDueOr(version) => !held && fresh.is_none_or(|fresh| fresh == version),
            Self::Always => true,
        }
    }
}

/// The answer to one [`Read`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The key's entry, if it has a valid one.
    pub entry: Option<Entry>,
    /// The key's lease, if this read took it.
    pub lease: Option<Lease>,
}

impl Reply {
    /// A reply with these parts.
    pub fn new(entry: Option<Entry>, lease: Option<Lease>) -> Self {
        Self { entry, lease }
    }
}

/// The right to store one key's next value. Only the store that issued it reads its bytes: a
/// random token, and whatever else the store captured with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease(pub Vec<u8>);
