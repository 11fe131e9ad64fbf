//! S3-FIFO, as in the paper that introduced it.

use crate::place::KeyHash;
use crate::queues::{Queue, Queues};
use crate::usage::Usage;

/// The small queue gets one part in this many.
const SMALL_SHARE: u64 = 10;
/// How many entries one search for a victim passes over at most, so that no call pauses for longer as
/// the cache grows. Only a longer run of entries that were all read departs from the paper.
pub(super) const MOST_REPRIEVES: usize = 16_384;
const WAYS: usize = 8;

#[derive(Default)]
pub(crate) struct S3Fifo {
    /// The keys that were evicted from the small queue.
    ghost: Ghost,
}

impl S3Fifo {
    #[inline]
    pub(super) fn admit(&mut self, hash: KeyHash) -> Queue {
        if self.ghost.take(hash) { Queue::Main } else { Queue::Small }
    }

    #[inline]
    pub(super) fn small_is_full(queues: &Queues) -> bool {
        queues.weight_of(Queue::Small) >= queues.weight() / SMALL_SHARE
    }

    #[inline]
    pub(super) fn spares(usage: &Usage) -> bool {
        let Some(fewer) = usage.uses().checked_sub(1) else { return false };
        usage.set_uses(if usage.queue() == Queue::Small { 0 } else { fewer });
        true
    }

    #[inline]
    pub(super) fn evicted(&mut self, hash: KeyHash, usage: &Usage, len: usize) {
        if usage.queue() == Queue::Small {
            self.ghost.remember(hash, len);
        }
    }
}

/// Remembers about as many keys as the cache holds, in two bytes each and without the keys.
///
/// Each bucket is a short FIFO queue of 16-bit fingerprints, newest first, where zero is empty. A
/// false match, one lookup in 8,000, only admits an entry to the main queue early.
#[derive(Default)]
struct Ghost {
    buckets: Vec<[u16; WAYS]>,
}

impl Ghost {
    #[inline]
    fn remember(&mut self, hash: KeyHash, cache_len: usize) {
        // Fingerprints cannot be rehashed, so a cache that halves or doubles starts afresh.
        let wanted = cache_len / WAYS + 1;
        if wanted > self.buckets.len() * 2 || wanted < self.buckets.len() / 2 {
            self.buckets = vec![[0; WAYS]; wanted];
        }
        if let Some((bucket, fingerprint)) = self.locate(hash) {
            bucket.copy_within(..WAYS - 1, 1);
            bucket[0] = fingerprint;
        }
    }

    /// Forgets a key, and tells whether it was remembered.
    #[inline]
    fn take(&mut self, hash: KeyHash) -> bool {
        let Some((bucket, fingerprint)) = self.locate(hash) else { return false };
        let Some(way) = bucket.iter().position(|&held| held == fingerprint) else { return false };
        bucket[way] = 0;
        bucket[way..].rotate_left(1);
        true
    }

    #[inline]
    fn locate(&mut self, hash: KeyHash) -> Option<(&mut [u16; WAYS], u16)> {
        let bucket = (u64::from(hash.bits) * self.buckets.len() as u64) >> 32;
        let fingerprint = hash.bits as u16 ^ (hash.shard as u16) << 11;
        Some((self.buckets.get_mut(bucket as usize)?, fingerprint.max(1)))
    }
}
