//! Version 1 of the key encoding and the envelope, pinned byte for byte, and fuzzed.

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::{Deserialize, Serialize};

use crate::envelope::{Format, Serde, StoredLife};
use crate::key;
use crate::{Codec, MessagePack};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Number(i64),
    Text(String),
    Maybe(Option<Option<Box<Tree>>>),
    List(Vec<Tree>),
    Pair(String, String),
    Map(BTreeMap<Tree, Tree>),
    Named { yes: bool, letter: char },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    id: u32,
}

fn text(key: impl Serialize) -> String {
    String::from_utf8(key::encode(&key).unwrap()).unwrap()
}

fn open<V: Serialize + serde::de::DeserializeOwned>(
    codec: impl Codec,
    bytes: &[u8],
) -> Result<(V, Duration, bool), String> {
    let opened = Format::<(), V>::open(&Serde(codec), bytes);
    let (value, life) = opened.map_err(|error| error.to_string())?;
    Ok((value.ok_or("a marker")?, life.ttl, life.is_own))
}

fn seal<V: Serialize + serde::de::DeserializeOwned>(value: &V) -> Result<Vec<u8>, String> {
    let ttl =
        StoredLife { age: Duration::from_micros(1), ttl: Duration::from_secs(30), is_own: false };
    Format::<(), V>::seal(&Serde(MessagePack), value, ttl).map_err(|error| error.to_string())
}

#[test]
fn keys_keep_their_version_1_encoding() {
    let samples = [
        (text(42_u8), "i42e"),
        (text(-42_i128), "i-42e"),
        (text("42"), "s2:42"),
        (text('é'), "c2:é"),
        (text((true, false, ())), "lTFUe"),
        (text([None, Some(None), Some(Some(1))]), "lNSNSSi1ee"),
        (text(("a:b", "c")), "ls3:a:bs1:ce"),
        (text(("a", "b:c")), "ls1:as3:b:ce"),
        (text((1.5_f32, -0.0, -f64::NAN)), "lf3ff8000000000000f0000000000000000f7ff8000000000000e"),
        (text(std::ffi::CString::new("ab").unwrap()), "b2:ab"),
        (text(std::net::Ipv4Addr::LOCALHOST), "s9:127.0.0.1"),
        (text(User { name: "x".into(), id: 7 }), "ds2:idi7es4:names1:xe"),
        (text(BTreeMap::from([(9, 0), (10, 0)])), "di10ei0ei9ei0ee"),
        (text([Tree::Leaf, Tree::Number(1)]), "lv4:LeafUv6:Numberi1ee"),
        (text(Tree::Pair("a".into(), "b".into())), "v4:Pairls1:as1:be"),
        (text(Tree::Named { yes: true, letter: 'a' }), "v5:Namedds3:yesTs6:letterc1:ae"),
        (
            text("x".repeat(124)),
            "#1ccaa00ffb6c5e17067d4fec626dac1ad6ff9716fa538ec553151fc816f08025",
        ),
    ];
    for (encoded, expected) in samples {
        assert_eq!(encoded, expected);
    }
    assert_eq!(text("x".repeat(123)).len(), 128);
}

#[test]
fn envelopes_of_version_1_open() {
    let user = || User { name: "x".into(), id: 7 };
    let sample = b"\x01\x00\0\0\0\x06\xfc\x23\xac\0\0\0\0\0\0\0\x03\xe8\x07msgpack\x82\xa4name\xa1x\xa2id\x07";
    assert_eq!(open(MessagePack, sample), Ok((user(), Duration::from_secs(30), false)));
    assert_eq!(seal(&user()).unwrap(), sample);
    #[cfg(feature = "json")]
    {
        let sample = b"\x01\x01\xff\xff\xff\xff\xff\xff\xff\xff\0\0\0\0\0\0\0\0\x04json{\"name\":\"x\",\"id\":7}";
        assert_eq!(open(crate::Json, sample), Ok((user(), Duration::MAX, true)));
    }
}

#[test]
fn a_marker_has_a_life_and_no_value() {
    let format: &dyn Format<(), ()> = &Serde(MessagePack);
    let life =
        StoredLife { age: Duration::from_micros(1), ttl: Duration::from_secs(30), is_own: true };
    let sample = b"\x01\x03\0\0\0\x06\xfc\x23\xac\0\0\0\0\0\0\0\x03\xe8\x07msgpack";
    assert_eq!(format.marker(life), sample);
    let (value, opened) = format.open(sample).unwrap();
    assert_eq!((value, opened.age, opened.ttl, opened.is_own), (None, life.age, life.ttl, true));
    assert!(format.open(&[sample, &b"\xc0"[..]].concat()).is_err());
}

#[test]
fn a_key_without_a_map_is_encoded_in_one_allocation() {
    let key = (42_u64, "tea", Some(1.5), [Tree::Leaf]);
    assert_eq!(allocation_counter::measure(|| drop(key::encode(&key))).count_total, 1);
}

#[test]
fn what_is_beyond_the_limits_is_refused_with_its_cause() {
    let header = &seal(&()).unwrap()[..26];
    let refusal =
        |payload: &[u8]| open::<Tree>(MessagePack, &[header, payload].concat()).unwrap_err();
    let memory = allocation_counter::measure(|| {
        assert!(refusal(b"\x81\xa4List\xdd\xff\xff\xff\xff").contains("cut short"));
        assert!(refusal(b"\x81\xa4Text\xdb\xff\xff\xff\xff").contains("cut short"));
    });
    assert!(memory.bytes_max < 4 << 10);
    assert!(refusal(&b"\x81\xa5Maybe".repeat(1 << 20)).contains("nests more than 128 deep"));
    assert!(refusal(&vec![0; 16 << 20]).contains("the limit is 16 MiB"));
    assert!(open::<()>(MessagePack, b"\x02").unwrap_err().contains("unknown format version 2"));

    let nest =
        |depth| (0..depth).fold(Tree::Leaf, |tree, _| Tree::Maybe(Some(Some(Box::new(tree)))));
    assert_eq!(open(MessagePack, &seal(&nest(128)).unwrap()).map(|opened| opened.0), Ok(nest(128)));
    assert!(seal(&nest(129)).is_err() && key::encode(&nest(129)).is_err());
}

fn tree() -> impl Strategy<Value = Tree> {
    let leaf = prop_oneof![
        Just(Tree::Leaf),
        prop_oneof![-1..2_i64, any::<i64>()].prop_map(Tree::Number),
        "[1:els]{0,3}".prop_map(Tree::Text),
        ("[1:s]{0,3}", "[1:s]{0,3}").prop_map(|(a, b)| Tree::Pair(a, b)),
        (any::<bool>(), any::<char>()).prop_map(|(yes, letter)| Tree::Named { yes, letter }),
    ];
    leaf.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            prop::option::of(inner.clone())
                .prop_map(|tree| Tree::Maybe(tree.map(|tree| Some(Box::new(tree))))),
            prop::collection::vec(inner.clone(), 0..3).prop_map(Tree::List),
            prop::collection::btree_map(inner.clone(), inner, 0..3).prop_map(Tree::Map),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn fuzz_no_key_is_encoded_as_the_beginning_of_another(keys in prop::collection::btree_set(tree(), 2..16)) {
        let mut encoded: Vec<_> = keys.iter().map(text).collect();
        encoded.sort();
        prop_assert!(encoded.windows(2).all(|pair| !pair[1].starts_with(&pair[0])));
    }

    #[test]
    fn fuzz_a_damaged_envelope_opens_or_is_refused_without_a_panic(
        value in tree(),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
        cut: prop::sample::Index,
    ) {
        let mut bytes = seal(&value).unwrap();
        prop_assert_eq!(open::<Tree>(MessagePack, &bytes).unwrap().0, value);
        prop_assert!(open::<Tree>(MessagePack, &bytes[..cut.index(bytes.len())]).is_err());
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        prop_assert!(!open::<Tree>(MessagePack, &bytes).is_err_and(|error| error.contains("panicked")));
    }
}
