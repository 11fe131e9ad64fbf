//! Finds expired entries without keeping them in order of deadline.
//!
//! Each block of slots has a lower bound on its deadlines. That costs an insert one comparison and
//! an entry one bit, whatever the mix of lifetimes, and a deadline can be postponed without
//! telling anyone. A sweep reads the blocks whose bound has passed, and corrects it.

use std::ops::Range;

use larder_clock::Tick;

use crate::place::{Place, SHARDS, keep_slots};

const BLOCK: usize = 64;

pub(crate) struct Calendar {
    blocks: [Vec<Tick>; SHARDS],
    /// A lower bound on each shard's blocks.
    shards: [Tick; SHARDS],
    /// Where each shard's sweep resumes.
    cursors: [usize; SHARDS],
}

/// Slots that may hold expired entries.
pub(crate) struct Block {
    pub(crate) shard: usize,
    pub(crate) slots: Range<usize>,
}

impl Calendar {
    pub(crate) fn new() -> Self {
        let blocks = [const { Vec::new() }; SHARDS];
        Self { blocks, shards: [Tick::NEVER; SHARDS], cursors: [0; SHARDS] }
    }

    #[inline(always)]
    pub(crate) fn note(&mut self, place: Place, deadline: Tick) {
        let (blocks, block) = (&mut self.blocks[place.shard()], place.slot() / BLOCK);
        if blocks.len() <= block {
            blocks.resize(block + 1, Tick::NEVER);
        }
        if deadline < blocks[block] {
            blocks[block] = deadline;
            self.shards[place.shard()] = deadline.min(self.shards[place.shard()]);
        }
    }

    /// No entry expires before this.
    pub(crate) fn earliest(&self) -> Tick {
        self.shards.into_iter().fold(Tick::NEVER, Tick::min)
    }

    /// Takes a block that is due off the calendar. The caller notes its survivors again.
    pub(crate) fn take_due(&mut self, now: Tick) -> Option<Block> {
        loop {
            let shard = self.shards.iter().position(|&earliest| earliest <= now)?;
            let blocks = &mut self.blocks[shard];
            if let Some(block) = (self.cursors[shard]..blocks.len()).find(|&b| blocks[b] <= now) {
                blocks[block] = Tick::NEVER;
                self.cursors[shard] = block + 1;
                return Some(Block { shard, slots: block * BLOCK..(block + 1) * BLOCK });
            }
            self.cursors[shard] = 0;
            self.shards[shard] = blocks.iter().copied().fold(Tick::NEVER, Tick::min);
        }
    }

    pub(crate) fn keep_slots(&mut self, shard: usize, len: usize) {
        keep_slots(&mut self.blocks[shard], len.div_ceil(BLOCK));
    }
}
