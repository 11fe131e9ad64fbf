//! The order in which entries go: of a whole cache, or of one shard of a divided one.

use crate::eviction::Eviction;
use crate::misses::Misses;
use crate::place::{KeyHash, Place, SHARDS};
use crate::policy::{Arrival, Policy};
use crate::queues::{Queue, Queues};
use crate::slots::{Seen, Slots};
use crate::usage::Usage;

/// How many more entries a call may pass over for each victim that it finds.
const PASSES_FOR_A_VICTIM: usize = 64;

pub(crate) struct Ledger {
    pub(crate) queues: Queues,
    policy: Policy,
    eviction: Eviction,
}

impl Ledger {
    pub(crate) fn of_whole(eviction: Eviction) -> Self {
        Self { queues: Queues::over(SHARDS), policy: Policy::new(eviction), eviction }
    }

    /// Empty ledgers, whose policies go on from where this one's is.
    pub(crate) fn for_each_shard(&self) -> Vec<Self> {
        let new = |_| Self { queues: Queues::over(1), policy: self.policy.for_a_shard(), ..*self };
        (0..SHARDS).map(new).collect()
    }

    /// The queue that a new entry is to join. See [`Arrival::fullness`].
    pub(crate) fn admit(
        &mut self,
        (hash, usage): (KeyHash, &Usage),
        fullness: f64,
        misses: &Misses,
        slots: &mut dyn Slots,
    ) -> Queue {
        let arrival = Arrival { hash, fullness, len: self.queues.len() + 1 };
        self.policy.mark_new(usage, arrival, misses);
        let queue = self.policy.admit(arrival, &mut self.queues, slots);
        usage.set_queue(queue);
        queue
    }

    /// Takes the next victim out of its queue. It is the entry that was looked at last.
    ///
    /// `joining_small` is a weight that is about to join the small queue. `passed` counts the entries
    /// that the call has spared, less those that victims have made up for.
    pub(crate) fn evict(
        &mut self,
        joining_small: u64,
        passed: &mut usize,
        slots: &mut dyn Slots,
    ) -> Option<Place> {
        loop {
            let place = self.candidate(joining_small)?;
            let (Seen { usage, hash, weight }, len) = (slots.look(place), self.queues.len());
            let is_spared =
                *passed < self.policy.most_reprieves(len) && self.policy.spares(usage, len);
            self.queues.unlink(usage.queue(), place, weight);
            if !is_spared {
                self.policy.evicted(KeyHash { shard: place.shard(), bits: hash }, usage, len - 1);
                *passed = passed.saturating_sub(PASSES_FOR_A_VICTIM);
                return Some(place);
            }
            *passed += 1;
            self.queues.push(Queue::Main, place, weight);
            usage.set_queue(Queue::Main);
        }
    }

    /// Brings what the policy knows of these keys into the processor's cache.
    pub(crate) fn warm(&self, keys: [KeyHash; 2]) {
        self.policy.warm(keys);
    }

    /// The entry that [`evict`](Self::evict) looks at first.
    #[inline]
    pub(crate) fn candidate(&self, joining_small: u64) -> Option<Place> {
        let (small, main) = (self.queues.oldest(Queue::Small), self.queues.oldest(Queue::Main));
        match self.policy.queue_to_shorten(&self.queues, joining_small) {
            Queue::Small => small.or(main),
            Queue::Main => main.or(small),
        }
    }

    /// Follows a shard that has compacted itself to `len` slots.
    pub(crate) fn keep_slots(&mut self, shard: usize, len: usize) {
        self.queues.keep_slots(shard, len);
        if self.queues.len() == 0 {
            self.policy = Policy::new(self.eviction);
        }
    }

    /// Puts the entries of some ledgers in the queues of others, taking turns so that the order stays
    /// much the same.
    pub(crate) fn hand_over(from: &mut [Self], to: &mut [Self], slots: &mut dyn Slots) {
        for queue in [Queue::Small, Queue::Main] {
            while from.iter().any(|ledger| ledger.queues.oldest(queue).is_some()) {
                for ledger in &mut *from {
                    let Some(place) = ledger.queues.oldest(queue) else { continue };
                    let weight = slots.look(place).weight;
                    ledger.queues.unlink(queue, place, weight);
                    to[place.shard() % to.len()].queues.push(queue, place, weight);
                }
            }
        }
    }
}
