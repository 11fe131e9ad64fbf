//! The messages by which members tell each other of writes, in version 1 of the format.

use larder_store::{Event, Namespace};

const VERSION: u8 = 1;
const KEY: u8 = b'k';
const TAG: u8 = b't';
const CLEAR: u8 = b'c';

/// Pub/sub ignores the database, so the channel has to name it.
pub(crate) fn channel(namespace: &Namespace, database: i64) -> String {
    format!("{}db{database}", larder_lease::prefix(namespace))
}

pub(crate) fn encode(member: u64, event: &Event) -> Vec<u8> {
    let (kind, subject) = match event {
        Event::Key(key) => (KEY, &key[..]),
        Event::Tag(tag) => (TAG, tag.as_bytes()),
        _ => (CLEAR, &[][..]),
    };
    [&[VERSION, kind][..], &member.to_be_bytes(), subject].concat()
}

/// What `listener` learns from a message: nothing if it is its own, and [`Event::Clear`] if it is
/// not understood, since it may have been about any key.
pub(crate) fn decode(message: &[u8], listener: u64) -> Option<Event> {
    let Some(([VERSION, kind, sender @ ..], subject)) = message.split_first_chunk::<10>() else {
        return Some(Event::Clear);
    };
    (u64::from_be_bytes(*sender) != listener).then(|| match (*kind, str::from_utf8(subject)) {
        (KEY, _) => Event::Key(subject.to_vec()),
        (TAG, Ok(tag)) => Event::Tag(tag.to_owned()),
        _ => Event::Clear,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn messages_of_version_1_are_read_and_written() {
        assert_eq!(channel(&Namespace::new("a b"), 3), "a%20b:larder:db3");
        for (sample, event) in [
            (&b"\x01k\0\0\0\0\0\0\x01\x02a\xff"[..], Event::Key(b"a\xff".into())),
            (b"\x01t\0\0\0\0\0\0\x01\x02team:7", Event::Tag("team:7".into())),
            (b"\x01c\0\0\0\0\0\0\x01\x02", Event::Clear),
        ] {
            assert_eq!(encode(0x102, &event), sample);
            assert_eq!(decode(sample, 1), Some(event));
            assert_eq!(decode(sample, 0x102), None);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_message_is_understood_exactly_or_counts_as_a_clear(
            version in 0..3_u8,
            kind in prop_oneof![Just(KEY), Just(TAG), any::<u8>()],
            subject in prop_oneof![any::<Vec<u8>>(), ".*".prop_map(String::into_bytes)],
            len in 0..64_usize,
        ) {
            let mut message = [&[version, kind][..], &7_u64.to_be_bytes(), &subject].concat();
            message.truncate(len);
            let event = decode(&message, 8).unwrap();
            prop_assert!(event == Event::Clear || encode(7, &event) == message);
        }
    }
}
