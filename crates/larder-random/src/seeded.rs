//! The keys of a simulation's hashers. Its numbers follow from them.

use std::cell::Cell;

thread_local! {
    static NEXT: Cell<u64> = const { Cell::new(0) };
}

/// Decides all that this thread draws. Call it on a new thread, before anything else.
pub fn seed(seed: u64) {
    NEXT.set(seed << 32);
}

pub(crate) fn next() -> u64 {
    // Spreads neighbouring numbers over all the bits of a key.
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    NEXT.replace(NEXT.get().wrapping_add(1)).wrapping_mul(ODD)
}
