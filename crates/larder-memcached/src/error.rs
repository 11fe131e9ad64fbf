use std::fmt::Display;
use std::io;

use larder_store::{Refusal, StoreError, StoreErrorKind};

/// What each of memcached's error replies means, by words in its text, in lower case. The first row
/// that fits counts, and a reply that fits none means nothing.
const REPLIES: [(&str, Meaning); 6] = [
    ("too large", Err(StoreErrorKind::TooLarge)),
    ("out of memory storing", Ok(Refusal::NoRoom)),
    ("out of memory allocating", Ok(Refusal::NoRoom)),
    // Any other lack is of buffers for connections, which says nothing of the room for items.
    ("out of memory", Err(StoreErrorKind::Unavailable)),
    ("too many open connections", Ok(Refusal::NotServing)),
    ("unauthenticated", Ok(Refusal::NotPermitted)),
];

/// A refusal that a cache can act on, or else just the kind of error.
pub(crate) type Meaning = Result<Refusal, StoreErrorKind>;

pub(crate) fn meaning(reply: &str) -> Meaning {
    let reply = reply.to_ascii_lowercase();
    let row = REPLIES.iter().find(|(words, _)| reply.contains(words));
    row.map_or(Err(StoreErrorKind::Rejected), |(_, meaning)| *meaning)
}

/// Why a connection or an operation failed, in words that do not yet name its server.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) meaning: Meaning,
    cause: String,
}

impl Failure {
    pub(crate) fn new(kind: StoreErrorKind, cause: impl Display) -> Self {
        Self::meaning(Err(kind), cause)
    }

    pub(crate) fn meaning(meaning: Meaning, cause: impl Display) -> Self {
        Self { meaning, cause: cause.to_string() }
    }

    pub(crate) fn at(&self, server: impl Display) -> StoreError {
        let cause = format!("{server}: {}", self.cause);
        match self.meaning {
            Ok(refusal) => StoreError::refused(refusal, cause),
            Err(kind) => StoreError::new(kind, cause),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::TimedOut => StoreErrorKind::Timeout,
            io::ErrorKind::InvalidData => StoreErrorKind::Data,
            _ => StoreErrorKind::Unavailable,
        };
        Self::new(kind, error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lack_of_memory_for_an_item_is_a_lack_of_room() {
        for reply in ["out of memory storing object", "Out of memory allocating new item"] {
            assert_eq!(meaning(reply), Ok(Refusal::NoRoom));
        }
        for reply in ["out of memory reading request", "Out of memory during read"] {
            assert_eq!(meaning(reply), Err(StoreErrorKind::Unavailable));
        }
        assert_eq!(meaning("refcount overflow during fetch"), Err(StoreErrorKind::Rejected));
    }
}
