//! A hash table that splits in two once it is large, so that growing never moves more than a part.
//!
//! A part is also freed as soon as it has been read to its end. That keeps glibc's allocator from
//! putting off its tidying up until millions of small blocks wait for it.

use hashbrown::HashTable;

/// What a table of 16,384 buckets holds.
const MOST_IN_A_PART: usize = 14_336;
/// The bits that choose a part lie between those that a table takes for its bucket and its tag. Items
/// that agree in all of them stay together.
const FIRST_BIT: u32 = 24;
const LAST_BIT: u32 = 47;

pub(super) enum SplitTable<T> {
    Part(HashTable<T>),
    Split(Box<[Self; 2]>),
}

fn side(hash: u64, bit: u32) -> usize {
    (hash >> bit) as usize & 1
}

impl<T> SplitTable<T> {
    /// The part for a hash, and the bit by which it would split.
    fn locate(&mut self, hash: u64) -> (&mut Self, u32) {
        let (mut table, mut bit) = (self, FIRST_BIT);
        while let Self::Split(halves) = table {
            (table, bit) = (&mut halves[side(hash, bit)], bit + 1);
        }
        (table, bit)
    }

    /// The part in which to look for an item with this hash.
    pub(super) fn part(&mut self, hash: u64) -> &mut HashTable<T> {
        match self.locate(hash).0 {
            Self::Part(part) => part,
            Self::Split(_) => unreachable!("the search ends at a part"),
        }
    }

    pub(super) fn insert(&mut self, hash: u64, item: T, hash_of: &dyn Fn(&T) -> u64) {
        let (table, bit) = self.locate(hash);
        if let Self::Part(part) = table
            && part.len() >= MOST_IN_A_PART
            && bit <= LAST_BIT
        {
            let mut halves = [(); 2].map(|()| HashTable::with_capacity(MOST_IN_A_PART / 2));
            for item in part.drain() {
                let hash = hash_of(&item);
                halves[side(hash, bit)].insert_unique(hash, item, hash_of);
            }
            *table = Self::Split(Box::new(halves.map(Self::Part)));
        }
        self.part(hash).insert_unique(hash, item, hash_of);
    }

    /// Takes out an item with this hash for which `test` holds, and gives back memory that is idle.
    pub(super) fn remove(
        &mut self,
        hash: u64,
        test: impl Fn(&T) -> bool,
        hash_of: &dyn Fn(&T) -> u64,
    ) -> Option<T> {
        let part = self.part(hash);
        let item = part.find_entry(hash, test).ok()?.remove().0;
        if part.len() + 8 < part.num_buckets() / 8 {
            part.shrink_to_fit(hash_of);
        }
        Some(item)
    }

    pub(super) fn into_parts(self) -> Vec<HashTable<T>> {
        match self {
            Self::Part(part) => vec![part],
            Self::Split(halves) => halves.into_iter().flat_map(Self::into_parts).collect(),
        }
    }
}

impl<T> Default for SplitTable<T> {
    fn default() -> Self {
        Self::Part(HashTable::new())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    fn spread(item: &u64) -> u64 {
        item.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(17)
    }

    #[test]
    fn no_insert_moves_more_than_a_part_and_every_item_is_found_again() {
        let (mut table, hashed) = (SplitTable::default(), Cell::new(0));
        let counting = |item: &u64| {
            hashed.set(hashed.get() + 1);
            spread(item)
        };
        for item in 0..100_000 {
            table.insert(spread(&item), item, &counting);
            assert!(hashed.take() <= 2 * MOST_IN_A_PART);
        }
        for item in 10..100_000 {
            assert_eq!(table.remove(spread(&item), |it| *it == item, &spread), Some(item));
        }
        let mut left: Vec<_> = table.into_parts().into_iter().flatten().collect();
        left.sort_unstable();
        assert_eq!(left, Vec::from_iter(0..10));
    }

    #[test]
    fn items_that_no_bit_tells_apart_stop_splitting() {
        let mut table = SplitTable::default();
        let low_bits = |item: &u64| *item | *item << 57;
        (0..20_000).for_each(|item| table.insert(low_bits(&item), item, &low_bits));
        let parts = table.into_parts();
        assert!(parts.len() <= 25 && parts.iter().any(|part| part.len() == 20_000));
    }
}
