//! Where each item lives. Names, keys and tags are escaped, so that none can pose as another, end
//! a memcached command or choose a Redis Cluster slot.

use std::fmt::Write;

use larder_store::{Namespace, Part};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use sha2::{Digest, Sha256};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

// With what stands between them, these stay within memcached's 250 bytes.
const LONGEST_NAME: usize = 64;
const LONGEST_KEY: usize = 160;

/// What every key and channel of the namespace begins with.
pub fn prefix(namespace: &Namespace) -> String {
    let mut out = String::with_capacity(96);
    escape(&mut out, namespace.name().as_bytes(), LONGEST_NAME);
    out + ":larder:"
}

/// The key of the item that holds `part`.
pub fn key_of(namespace: &Namespace, part: Part<'_>) -> String {
    match part {
        Part::Name => generation(namespace),
        Part::Key(key) => slot(namespace, key),
        Part::Tag(name) => tag(namespace, name),
    }
}

pub(crate) fn generation(namespace: &Namespace) -> String {
    prefix(namespace) + "g"
}

/// Never holds an item. Removing it carries a broadcast that has no change to go with.
pub(crate) fn nothing(namespace: &Namespace) -> String {
    prefix(namespace) + "-"
}

pub(crate) fn slot(namespace: &Namespace, key: &[u8]) -> String {
    let mut out = prefix(namespace) + "e:";
    escape(&mut out, key, LONGEST_KEY);
    out
}

pub(crate) fn tag(namespace: &Namespace, tag: &str) -> String {
    let mut out = prefix(namespace) + "t:";
    escape(&mut out, tag.as_bytes(), LONGEST_KEY);
    out
}

fn escape(out: &mut String, bytes: &[u8], longest: usize) {
    let start = out.len();
    out.extend(percent_encode(bytes, ESCAPED).take(longest + 1));
    if out.len() - start > longest {
        out.truncate(start);
        out.push('#');
        for byte in Sha256::digest(bytes) {
            write!(out, "{byte:02x}").expect("a string accepts every write");
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_name_and_key_make_a_key_that_both_servers_take(
            name in ".{0,80}",
            key in vec(any::<u8>(), 0..300),
        ) {
            let key = slot(&Namespace::new(name), &key);
            prop_assert!(key.len() <= 250);
            prop_assert!(key.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'{'), "{}", key);
            prop_assert_eq!(key.matches(':').count(), 3);
        }
    }
}
