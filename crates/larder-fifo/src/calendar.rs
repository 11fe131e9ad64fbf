//! Finds a shard's expired entries without keeping them in order of deadline.
//!
//! Each block of slots has a lower bound on its deadlines. That costs an insert one comparison and
//! an entry a few bits, whatever the mix of lifetimes, and a deadline can be postponed without
//! telling anyone. A sweep reads the block with the earliest bound, and corrects it.

use std::ops::Range;

use larder_clock::Tick;

const BLOCK: usize = 64;

/// A binary tree, in which node `n` is the earlier of nodes `2n` and `2n + 1`. The second half is the
/// blocks, node 1 is the root, and node 0 is not used.
#[derive(Default)]
pub(crate) struct Calendar(Vec<Tick>);

impl Calendar {
    #[inline]
    pub(crate) fn note(&mut self, slot: usize, deadline: Tick) {
        if deadline.is_never() {
            return;
        }
        if self.blocks() <= slot / BLOCK {
            self.keep_slots(slot + 1);
        }
        let mut node = self.blocks() + slot / BLOCK;
        while node > 0 && deadline < self.0[node] {
            self.0[node] = deadline;
            node /= 2;
        }
    }

    /// No entry expires before this.
    #[inline]
    pub(crate) fn earliest(&self) -> Tick {
        self.0.get(1).copied().unwrap_or(Tick::NEVER)
    }

    /// Takes slots that may hold expired entries off the calendar. The caller notes the survivors
    /// again.
    pub(crate) fn take_due(&mut self, now: Tick) -> Option<Range<usize>> {
        let earliest = Some(self.earliest()).filter(|it| *it <= now && !it.is_never())?;
        let mut leaf = 1;
        while leaf < self.blocks() {
            leaf = 2 * leaf + usize::from(self.0[2 * leaf] != earliest);
        }
        self.0[leaf] = Tick::NEVER;
        (1..=leaf.ilog2()).for_each(|level| self.settle(leaf >> level));
        let block = leaf - self.blocks();
        Some(block * BLOCK..(block + 1) * BLOCK)
    }

    /// Makes the tree the right size for this many slots.
    #[cold]
    pub(crate) fn keep_slots(&mut self, len: usize) {
        let blocks = len.div_ceil(BLOCK).next_power_of_two();
        let (old, kept) = (self.blocks(), self.blocks().min(blocks));
        let mut nodes = vec![Tick::NEVER; 2 * blocks];
        nodes[blocks..blocks + kept].copy_from_slice(&self.0[old..old + kept]);
        self.0 = nodes;
        (1..blocks).rev().for_each(|node| self.settle(node));
    }

    fn settle(&mut self, node: usize) {
        self.0[node] = self.0[2 * node].min(self.0[2 * node + 1]);
    }

    #[inline]
    fn blocks(&self) -> usize {
        self.0.len() / 2
    }
}
