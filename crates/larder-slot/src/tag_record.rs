//! The item that keeps a tag's entries valid.
//!
//! It holds a random nonce, which each entry with the tag copies. Invalidating the tag deletes the
//! record. A record that is made again has a new nonce, so losing one can only invalidate.

use std::time::Duration;

use crate::fields::{Fields, PREAMBLE};

/// Bounds the records that entries with no expiry would otherwise leave behind for ever.
pub const LONGEST_LIFE: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// The record with this nonce.
pub fn encode(nonce: u64) -> Vec<u8> {
    [&PREAMBLE[..], &nonce.to_be_bytes()].concat()
}

/// The record's nonce, or `None` if the bytes are no tag record.
pub fn decode(bytes: &[u8]) -> Option<u64> {
    let mut fields = Fields::after_preamble(bytes)?;
    fields.number().filter(|_| fields.rest().is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn only_what_the_encoder_writes_decodes(
            version in 0..3_u8,
            tail in proptest::collection::vec(any::<u8>(), 0..12),
        ) {
            let bytes = [&[b'L', version][..], &tail].concat();
            let well_formed = version == 1 && tail.len() == 8;
            prop_assert_eq!(decode(&bytes).map(encode), well_formed.then_some(bytes));
        }
    }
}
