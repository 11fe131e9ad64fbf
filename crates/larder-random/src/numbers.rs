use std::cell::RefCell;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::hasher::RandomState;

thread_local! {
    static RNG: RefCell<SmallRng> =
        RefCell::new(SmallRng::seed_from_u64(RandomState::new().hash_one(())));
}

/// A number from 0 up to 1.
#[inline]
pub fn fraction() -> f64 {
    RNG.with_borrow_mut(|rng| rng.random())
}

/// Puts `items` in any order.
pub fn shuffle<T>(items: &mut [T]) {
    RNG.with_borrow_mut(|rng| items.shuffle(rng));
}

/// A number that tells a lease, a version or a member from all others in a fleet.
#[cfg(feature = "tokens")]
pub fn token() -> std::num::NonZeroU64 {
    if cfg!(larder_simulation) { RNG.with_borrow_mut(|rng| rng.random()) } else { rand::random() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fractions_cover_the_range_from_zero_up_to_one() {
        let tenths: crate::HashSet<_> = (0..10_000).map(|_| (fraction() * 10.0) as u8).collect();
        assert_eq!(tenths, (0..10).collect());
    }
}
