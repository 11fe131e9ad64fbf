use std::time::Duration;

/// What a cache asks a store to keep. `Duration::MAX` means never.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The bytes, which the store does not interpret.
    pub data: Vec<u8>,
    /// The tags by which it can be invalidated. Any text is a valid tag.
    pub tags: Vec<String>,
    /// The age from which `Claim::IfDue` takes the lease.
    pub due_after: Duration,
    /// The age from which no read returns it.
    pub keep_for: Duration,
    /// What a store may keep in place of `data`, if that is over its size limit.
    pub substitute: Option<Vec<u8>>,
}

impl Record {
    /// A record with these parts.
    pub fn new(data: Vec<u8>, tags: Vec<String>, due_after: Duration, keep_for: Duration) -> Self {
        Self { data, tags, due_after, keep_for, substitute: None }
    }

    /// Offers a few bytes to keep, with the same tags and times, if `data` is too large. They give
    /// the key a version, by which a cache can tell that its own copy of the value is still good.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let record = larder_slot::Record::new(vec![0; 2 << 20], vec![], Duration::MAX, Duration::MAX);
    /// assert_eq!(record.with_substitute(b"large".to_vec()).substitute.unwrap(), b"large");
    /// ```
    #[must_use]
    pub fn with_substitute(self, substitute: Vec<u8>) -> Self {
        Self { substitute: Some(substitute), ..self }
    }
}

/// A stored [`Record`], as a read finds it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The record's bytes.
    pub data: Vec<u8>,
    /// The record's tags.
    pub tags: Vec<String>,
    /// The time since it was stored, rounded up if at all.
    pub age: Duration,
    /// Which write of the key this is.
    pub version: Version,
}

impl Entry {
    /// An entry with these parts.
    pub fn new(data: Vec<u8>, tags: Vec<String>, age: Duration, version: Version) -> Self {
        Self { data, tags, age, version }
    }

    /// What a read returns when it finds bytes that are not an entry.
    pub fn unreadable() -> Self {
        Self::new(Vec::new(), Vec::new(), Duration::ZERO, Version(0))
    }
}

/// Tells one write of a key from every other, across restarts of the store too. Taking, renewing
/// or releasing a lease does not change it. Versions have no order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(pub u64);
