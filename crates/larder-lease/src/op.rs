//! What the protocol asks of a server, and what comes back.

use std::time::Duration;

use larder_slot::{Fields, Slot, WRITTEN_AT, micros};
use larder_store::{Event, Namespace, StoreError};

/// How many bytes a [peek](Op::Peek) reads. They hold a slot's lease, version and times.
pub const HEAD: usize = 50;

/// How long a slot is kept whose entry has no limit. So every slot can be evicted by a server that
/// evicts only what expires, and no generation can.
const LONGEST_SLOT: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// An operation on one key, which is printable ASCII without spaces or braces, of at most 250 bytes.
#[derive(Debug)]
pub enum Op<'a> {
    /// Reads the item.
    Get(&'a str),
    /// Answers with a [`Glimpse`] of the item, in place of its bytes.
    Peek(&'a str),
    /// Reads the item or, if there is none, stores the payload and answers [`Answer::Missing`].
    /// A server whose TTLs are exact need not stamp the payload.
    GetOrAdd(&'a str, Payload),
    /// As `GetOrAdd`, for an item that was missing a moment ago, so that the write may come first.
    Add(&'a str, Payload),
    /// As `GetOrAdd`, and makes an item that is there last at least the payload's TTL.
    KeepOrAdd(&'a str, Payload),
    /// Adds to the end of a generation's log, if there is one.
    Append(&'a str, &'a [u8]),
    /// Replaces or removes the item.
    Change(&'a str, Change<'a>),
}

/// Bytes to store.
#[derive(Debug)]
pub struct Payload {
    /// The item.
    pub bytes: Vec<u8>,
    /// How long to keep it at least. `Duration::MAX` means never.
    pub ttl: Duration,
    /// Where to put the time of the write, as eight big-endian bytes of Unix microseconds. Until
    /// then they hold its [`age`](Self::age) or zero, which is taken off that time.
    pub stamp_at: Option<usize>,
}

/// A replacement or removal.
#[derive(Debug, Default)]
pub struct Change<'a> {
    /// What the item must be for anything to happen.
    pub guard: Option<Guard>,
    /// The new item, or `None` to remove it. Removal must work on a full server.
    pub payload: Option<Payload>,
    /// What to tell the other members if the guard passes.
    pub broadcast: Option<Broadcast<'a>>,
}

/// Passes if the item's first `len` bytes, or all of them if it has fewer, are `head`.
#[derive(Debug)]
pub struct Guard {
    /// How many bytes to compare.
    pub len: usize,
    /// What they must be.
    pub head: Vec<u8>,
}

/// A write that other members are told of.
#[derive(Debug)]
pub struct Broadcast<'a> {
    /// The member that wrote.
    pub from: &'a Namespace,
    /// What it did.
    pub event: Event,
}

/// What came of an [`Op`].
#[derive(Debug)]
pub enum Answer {
    /// A read found this.
    Found(Item),
    /// A peek found this.
    Glimpsed(Glimpse),
    /// There was no item, or none that passed the guard.
    Missing,
    /// The change was made.
    Done,
    /// The payload is over the server's size limit. The item may have been removed.
    TooLarge,
    /// This operation failed, whatever became of the others.
    Failed(StoreError),
}

/// What a read found.
#[derive(Debug)]
pub struct Item {
    /// Its bytes, or none if it is not a string of bytes.
    pub bytes: Vec<u8>,
    /// The time of the read or later, by the clock that stamps this key.
    pub now: Duration,
    /// The label that it was stored with, if the server keeps those and its writer gave one.
    pub label: Option<u32>,
}

/// What a peek found.
#[derive(Debug)]
pub struct Glimpse {
    /// The item, with only its first [`HEAD`] bytes, or with none from a server that keeps labels.
    pub head: Item,
    /// How many bytes it has, as of the head or later.
    pub len: usize,
}

impl<'a> Op<'a> {
    /// The key that it acts on.
    pub fn key(&self) -> &'a str {
        let (Self::Get(key)
        | Self::Peek(key)
        | Self::GetOrAdd(key, _)
        | Self::Add(key, _)
        | Self::KeepOrAdd(key, _)
        | Self::Append(key, _)
        | Self::Change(key, _)) = self;
        key
    }

    /// Whether it does no harm by taking effect a second time, after other members' writes.
    ///
    /// An operation that can fill an empty key could put back what one of them removed: an entry,
    /// a lease, or the number that keeps a generation's or a tag's entries valid.
    pub fn is_repeatable(&self) -> bool {
        match self {
            Self::Get(_)
            | Self::Peek(_)
            | Self::Append(..)
            | Self::Change(_, Change { payload: None, .. }) => true,
            Self::GetOrAdd(..) | Self::Add(..) | Self::KeepOrAdd(..) => false,
            Self::Change(_, Change { guard, .. }) => {
                guard.as_ref().is_some_and(|guard| !guard.passes(&[]))
            }
        }
    }

    /// Replaces or removes an item, unless it has changed since it was `seen`.
    pub(crate) fn swap(key: &'a str, seen: &Item, payload: Option<Payload>) -> Self {
        Self::Change(key, Change { guard: Some(Guard::unchanged(seen)), payload, broadcast: None })
    }
}

impl Payload {
    /// The bytes, stamped with `time`.
    pub fn stamped(&self, time: Duration) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        if let Some(at) = self.stamp_at {
            bytes[at..at + 8].copy_from_slice(&micros(time));
        }
        bytes
    }

    /// What tells a slot or a generation from others, on a server that
    /// [runs no scripts](crate::Server::runs_scripts).
    pub fn label(&self) -> Option<u32> {
        match self.stamp_at {
            Some(_) => Slot::label_of(&self.bytes),
            None => {
                let mut fields = Fields::after_preamble(&self.bytes)?;
                // A tag record has only one number.
                fields.number().zip(fields.number()).map(|(id, _)| generation_label(id))
            }
        }
    }

    /// How old it was when the server was handed it, or `None` if it dates from its write.
    pub fn age(&self) -> Option<Duration> {
        let micros = u64::from_be_bytes(*self.bytes[self.stamp_at?..].first_chunk()?);
        (micros > 0).then(|| Duration::from_micros(micros))
    }

    pub(crate) fn unstamped(bytes: Vec<u8>, ttl: Duration) -> Self {
        Self { bytes, ttl, stamp_at: None }
    }

    /// The slot, kept for as long as its entry or its lease needs it, or `None` if neither does.
    pub(crate) fn slot(slot: &Slot, now: Duration) -> Option<Self> {
        let life = slot.entry.as_ref().map_or(Duration::ZERO, |entry| entry.life_left(now));
        let ttl = life.max(slot.lease_ttl).min(LONGEST_SLOT);
        (!ttl.is_zero()).then(|| {
            let mut bytes = slot.encode();
            bytes[WRITTEN_AT].fill(0);
            Self { bytes, ttl, stamp_at: Some(WRITTEN_AT.start) }
        })
    }

    /// For a slot that is to count as written `age` ago.
    pub(crate) fn aged(mut self, age: Duration) -> Self {
        self.bytes[WRITTEN_AT].copy_from_slice(&micros(age.max(Duration::from_micros(1))));
        self
    }
}

impl Guard {
    /// Whether an item with these bytes passes.
    pub fn passes(&self, bytes: &[u8]) -> bool {
        bytes[..self.len.min(bytes.len())] == self.head
    }

    pub(crate) fn first(len: usize, bytes: &[u8]) -> Self {
        Self { len, head: bytes[..len.min(bytes.len())].to_vec() }
    }

    /// Every write of a slot changes its token, generation, version or time, which come first.
    pub(crate) fn unchanged(seen: &Item) -> Self {
        Self::first(WRITTEN_AT.end, &seen.bytes)
    }
}

impl Answer {
    pub(crate) fn checked(self) -> Result<Self, StoreError> {
        match self {
            Self::Failed(error) => Err(error),
            answer => Ok(answer),
        }
    }

    pub(crate) fn item(self) -> Result<Option<Item>, StoreError> {
        Ok(match self.checked()? {
            Self::Found(item) => Some(item),
            _ => None,
        })
    }
}

pub(crate) fn generation_label(id: u64) -> u32 {
    id as u32
}
