//! Which queue a new entry joins, and which entry goes. The ledger carries the answers out.

mod adaptive;
mod arrival;
mod s3_fifo;

use self::adaptive::Adaptive;
pub(crate) use self::arrival::Arrival;
use self::s3_fifo::S3Fifo;
use crate::eviction::Eviction;
use crate::misses::Misses;
use crate::place::KeyHash;
use crate::queues::{Queue, Queues};
use crate::slots::Slots;
use crate::usage::{MOST_USES, Usage};

#[expect(clippy::large_enum_variant, reason = "the largest is the default, and a ledger has one")]
pub(crate) enum Policy {
    /// FIFO and LRU: one queue, whose oldest entry goes.
    InOrder,
    S3Fifo(S3Fifo),
    Adaptive(Adaptive),
}

impl Policy {
    pub(crate) fn new(eviction: Eviction) -> Self {
        match eviction {
            Eviction::Fifo | Eviction::Lru => Self::InOrder,
            Eviction::S3Fifo => Self::S3Fifo(S3Fifo::default()),
            Eviction::Adaptive => Self::Adaptive(Adaptive::new()),
        }
    }

    /// What one shard starts with when the cache is divided.
    pub(crate) fn for_a_shard(&self) -> Self {
        match self {
            Self::InOrder => Self::InOrder,
            Self::S3Fifo(_) => Self::new(Eviction::S3Fifo),
            Self::Adaptive(policy) => Self::Adaptive(policy.for_a_shard()),
        }
    }

    /// Marks a new entry, which nobody else can see yet.
    #[inline]
    pub(crate) fn mark_new(&mut self, usage: &Usage, arrival: Arrival, misses: &Misses) {
        match self {
            Self::InOrder => usage.set_queue(Queue::Main),
            Self::S3Fifo(_) => usage.set_queue(Queue::Small),
            Self::Adaptive(policy) => policy.mark_new(usage, arrival, misses),
        }
    }

    /// The queue that a new entry joins.
    #[inline]
    pub(crate) fn admit(
        &mut self,
        arrival: Arrival,
        queues: &mut Queues,
        slots: &mut dyn Slots,
    ) -> Queue {
        match self {
            Self::InOrder => Queue::Main,
            Self::S3Fifo(policy) => policy.admit(arrival.hash),
            Self::Adaptive(policy) => policy.admit(arrival, queues, slots),
        }
    }

    /// The queue to evict from, if it is not empty. `joining` is a weight that is about to join the
    /// small one.
    #[inline]
    pub(crate) fn queue_to_shorten(&self, queues: &Queues, joining: u64) -> Queue {
        let small_is_full = match self {
            Self::InOrder => false,
            Self::S3Fifo(_) => S3Fifo::small_is_full(queues),
            Self::Adaptive(policy) => policy.small_is_full(queues, joining),
        };
        if small_is_full { Queue::Small } else { Queue::Main }
    }

    /// How many entries it may spare before it evicts one, whatever that has earned. Readers add uses
    /// while it takes them away, so without a limit it might never end.
    #[inline]
    pub(crate) fn most_reprieves(&self, len: usize) -> usize {
        let enough_for_all = len.saturating_mul(usize::from(MOST_USES) + 2);
        match self {
            Self::Adaptive(_) => enough_for_all.min(adaptive::MOST_REPRIEVES),
            _ => enough_for_all.min(s3_fifo::MOST_REPRIEVES),
        }
    }

    /// Whether the oldest entry of a queue goes to the back of the main one, and is not evicted.
    #[inline]
    pub(crate) fn spares(&mut self, usage: &Usage, len: usize) -> bool {
        match self {
            Self::InOrder => false,
            Self::S3Fifo(_) => S3Fifo::spares(usage),
            Self::Adaptive(policy) => policy.spares(usage, len),
        }
    }

    #[inline]
    pub(crate) fn warm(&self, keys: [KeyHash; 2]) {
        if let Self::Adaptive(policy) = self {
            keys.into_iter().for_each(|hash| policy.warm(hash));
        }
    }

    /// Notes an eviction, which left `len` entries.
    #[inline]
    pub(crate) fn evicted(&mut self, hash: KeyHash, usage: &Usage, len: usize) {
        match self {
            Self::InOrder => {}
            Self::S3Fifo(policy) => policy.evicted(hash, usage, len),
            Self::Adaptive(policy) => policy.evicted(hash, usage, len),
        }
    }
}
