use larder_slot::{Entry, Version};

/// One key of a [`Store::get`](crate::Store::get).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Read<'a> {
    /// The key: any bytes.
    pub key: &'a [u8],
    /// When to take the key's lease.
    pub claim: Claim,
    /// A version whose data the reader has. If the entry still has it, a store may cut the data to
    /// its first [`HELD_DATA`](Self::HELD_DATA) bytes. A cache sets it only for a store that
    /// [names its servers](crate::Store::server_of).
    pub held: Option<Version>,
}

impl<'a> Read<'a> {
    /// How much of the data of a [`held`](Self::held) entry a reply has at least.
    pub const HELD_DATA: usize = 32;

    /// A read of `key` that takes the lease as `claim` says.
    pub fn new(key: &'a [u8], claim: Claim) -> Self {
        Self { key, claim, held: None }
    }

    /// The same read, by one who has the data of this version.
    ///
    /// ```
    /// use larder_store::{Claim, Read, Version};
    ///
    /// assert_eq!(Read::new(b"1", Claim::Never).holding(Some(Version(7))).held, Some(Version(7)));
    /// ```
    #[must_use]
    pub fn holding(self, held: Option<Version>) -> Self {
        Self { held, ..self }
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

/// The answer to one [`Read`]. Two are equal if their entries and leases are.
#[derive(Clone, Debug, Default, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The key's entry, if it has a valid one.
    pub entry: Option<Entry>,
    /// The key's lease, if this read took it.
    pub lease: Option<Lease>,
    /// If another has the lease, any number that tells it from the key's earlier leases. A store need
    /// not say. If it does, a read waits for fewer loads of a key that is written constantly.
    pub holder: Option<u64>,
}

impl PartialEq for Reply {
    fn eq(&self, other: &Self) -> bool {
        (&self.entry, &self.lease) == (&other.entry, &other.lease)
    }
}

impl Reply {
    /// A reply with these parts.
    pub fn new(entry: Option<Entry>, lease: Option<Lease>) -> Self {
        Self { entry, lease, holder: None }
    }

    /// The same reply, with the number of the lease that another holds.
    ///
    /// ```
    /// assert_eq!(larder_store::Reply::new(None, None).held_by(Some(7)).holder, Some(7));
    /// ```
    #[must_use]
    pub fn held_by(self, holder: Option<u64>) -> Self {
        Self { holder, ..self }
    }
}

/// The right to store one key's next value. Only the store that issued it reads its bytes: a
/// random token, and whatever else the store captured with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease(pub Vec<u8>);
