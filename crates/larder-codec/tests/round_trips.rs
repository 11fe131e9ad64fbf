//! The default codec gives a value back unchanged, or refuses it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};

use larder_codec::{Codec, MessagePack};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use time::OffsetDateTime;
use uuid::Uuid;

const ADDRESS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));

/// Declares types with all that a round trip needs.
macro_rules! values {
    ($($item:item)*) => {$(#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)] $item)*};
}

values! {
    struct Nothing;

    enum Any {
        Address(IpAddr),
        Socket(SocketAddr),
        Id(Uuid),
        Time(OffsetDateTime),
        Wide(u128),
        Float(f64),
        Bytes(Vec<u8>),
        Nothing(Nothing),
        Maybe(Option<Option<bool>>),
        Numbered(BTreeMap<i32, Any>),
        List(Vec<Any>),
        Untagged(Box<Untagged>),
        Internal(Box<Internal>),
        Adjacent(Box<Adjacent>),
        Flattened(Box<Flattened>),
    }

    #[serde(untagged)]
    enum Untagged {
        Address(IpAddr),
        Id(Uuid),
        Time(OffsetDateTime),
        Small(u8),
        Large(u64),
        Wide(u128),
        Text(String),
        Bytes(ByteBuf),
        Nothing(Nothing),
        Inner { inner: Any },
        Other(serde_json::Value),
    }

    #[serde(tag = "type")]
    enum Internal {
        Empty,
        Inner { inner: Any },
    }

    #[serde(tag = "type", content = "content")]
    enum Adjacent {
        Empty,
        Pair(Uuid, Any),
    }

    struct Flattened {
        outer: Any,
        #[serde(flatten)]
        rest: BTreeMap<String, Any>,
    }
}

/// The bytes of `value`, having checked that they give it back.
#[track_caller]
fn shared<V: Serialize + DeserializeOwned + PartialEq + Debug>(value: &V) -> Vec<u8> {
    let bytes = MessagePack::new().encode_checked(value).unwrap();
    assert_eq!(&MessagePack::new().decode::<V>(&bytes).unwrap(), value);
    bytes
}

fn refusal<V: Serialize + DeserializeOwned>(value: &V) -> String {
    MessagePack::new().encode_checked(value).unwrap_err().to_string()
}

#[test]
fn each_form_keeps_its_bytes() {
    assert_eq!(shared(&ADDRESS), b"\x81\xa2V4\x94\xcc\xc0\x00\x02\x01");
    assert_eq!(shared(&Untagged::Address(ADDRESS)), b"\xa9192.0.2.1");
    let both = (ADDRESS, Untagged::Address(ADDRESS));
    assert_eq!(shared(&both), b"\xc1m\x92\xa9192.0.2.1\xa9192.0.2.1");
    assert_eq!(shared(&Untagged::Bytes(ByteBuf::from(*b"hi"))), b"\xc1j[104,105]");
}

#[test]
fn an_address_is_shared_in_a_tagged_or_flattened_type() {
    shared(&Internal::Inner { inner: Any::Address(ADDRESS) });
    let rest = BTreeMap::from([("peer".to_owned(), Any::Address(ADDRESS))]);
    shared(&Flattened { outer: Any::Address(ADDRESS), rest });
}

#[test]
fn a_socket_keeps_the_scope_that_its_compact_form_drops() {
    shared(&SocketAddrV6::new(Ipv6Addr::LOCALHOST, 80, 0, 3));
}

#[test]
fn a_value_that_would_come_back_as_another_is_refused() {
    for refusal in [
        refusal(&Untagged::Wide(65)),
        refusal(&Untagged::Large(5)),
        refusal(&Some(None::<u8>)),
        refusal(&[Some(())]),
        refusal(&Some(serde_json::Value::Null)),
    ] {
        assert!(refusal.contains("read back as another value"), "{refusal}");
    }
    assert!(refusal(&Internal::Inner { inner: Any::Wide(1) }).contains("u128 is not supported"));
}

#[test]
fn ordinary_values_are_plain_message_pack() {
    let sets: HashMap<(u8, u8), HashSet<u32>> =
        (0..20).map(|n| ((n, n), (0..20).collect())).collect();
    let value = (sets, u128::MAX, f64::INFINITY, Uuid::max(), Nothing, vec![200_u8; 9]);
    assert_eq!(shared(&value), rmp_serde::to_vec_named(&value).unwrap());
    assert!(
        MessagePack::new()
            .decode::<f32>(&MessagePack::new().encode_checked(&f32::NAN).unwrap())
            .unwrap()
            .is_nan()
    );
}

#[test]
fn a_type_may_choose_not_to_read_a_field() {
    values! {
        struct Page {
            text: Option<Vec<String>>,
            #[serde(skip_deserializing)]
            views: u32,
        }
    }
    let page = |views| Page { text: Some(vec!["tea".to_owned()]), views };
    let bytes = MessagePack::new().encode_checked(&page(3)).unwrap();
    assert_eq!(MessagePack::new().decode::<Page>(&bytes).unwrap(), page(0));
}

#[test]
fn many_bytes_take_a_byte_each_and_stay_plain_message_pack() {
    let value = vec![200_u8; 750_000];
    let bytes = shared(&value);
    assert_eq!(bytes.len(), 750_005);
    assert!(rmp_serde::from_slice::<Vec<u8>>(&bytes).unwrap() == value);
    shared(&Internal::Inner { inner: Any::Bytes(vec![200; 2000]) });
}

fn time() -> impl Strategy<Value = OffsetDateTime> {
    (0..1_i128 << 62).prop_map(|nanos| OffsetDateTime::from_unix_timestamp_nanos(nanos).unwrap())
}

fn id() -> impl Strategy<Value = Uuid> {
    prop_oneof![0..128_u128, any::<u128>()].prop_map(Uuid::from_u128)
}

/// Leaves out pairs that serialize alike, such as an address and its text: no codec parts those.
fn untagged() -> impl Strategy<Value = Untagged> {
    prop_oneof![
        any::<IpAddr>().prop_map(Untagged::Address),
        id().prop_map(Untagged::Id),
        time().prop_map(Untagged::Time),
        any::<u8>().prop_map(Untagged::Small),
        (0..512_u64).prop_map(Untagged::Large),
        (0..512_u128).prop_map(Untagged::Wide),
        "[g-z]{0,17}".prop_map(Untagged::Text),
        prop::collection::vec(100..140_u8, 0..3).prop_map(|bytes| Untagged::Bytes(bytes.into())),
        Just(Untagged::Nothing(Nothing)),
        any::<[u8; 4]>().prop_map(|ip| Untagged::Other(serde_json::json!({ "V4": ip }))),
    ]
}

fn value() -> impl Strategy<Value = Any> {
    let socket = |(ip, port, scope)| SocketAddrV6::new(ip, port, 0, scope).into();
    let leaf = prop_oneof![
        1 => any::<IpAddr>().prop_map(Any::Address),
        1 => (any::<Ipv6Addr>(), any::<u16>(), 0..2_u32).prop_map(socket).prop_map(Any::Socket),
        1 => id().prop_map(Any::Id),
        1 => time().prop_map(Any::Time),
        1 => any::<u128>().prop_map(Any::Wide),
        1 => any::<f64>().prop_map(Any::Float),
        1 => prop_oneof![0..3_usize, Just(1024)].prop_map(|len| Any::Bytes(vec![200; len])),
        1 => Just(Any::Nothing(Nothing)),
        1 => any::<Option<Option<bool>>>().prop_map(Any::Maybe),
        5 => untagged().prop_map(|value| Any::Untagged(value.into())),
    ];
    leaf.prop_recursive(3, 8, 2, |inner| {
        let rest = prop::collection::btree_map("[a-c]", inner.clone(), 0..3);
        prop_oneof![
            prop::collection::btree_map(any::<i32>(), inner.clone(), 0..3).prop_map(Any::Numbered),
            prop::collection::vec(inner.clone(), 0..3).prop_map(Any::List),
            inner.clone().prop_map(|inner| Any::Untagged(Untagged::Inner { inner }.into())),
            inner.clone().prop_map(|inner| Any::Internal(Internal::Inner { inner }.into())),
            (id(), inner.clone())
                .prop_map(|(id, inner)| Any::Adjacent(Adjacent::Pair(id, inner).into())),
            (inner, rest)
                .prop_map(|(outer, rest)| Any::Flattened(Flattened { outer, rest }.into())),
            Just(Any::List(vec![
                Any::Internal(Internal::Empty.into()),
                Any::Adjacent(Adjacent::Empty.into())
            ])),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn fuzz_what_survives_json_is_shared_and_nothing_changes(values in prop::collection::vec(value(), 8)) {
        for value in values {
            let through_json = serde_json::to_vec(&value).and_then(|json| serde_json::from_slice(&json));
            match MessagePack::new().encode_checked(&value) {
                Ok(bytes) => prop_assert_eq!(MessagePack::new().decode::<Any>(&bytes).unwrap(), value),
                Err(_) => prop_assert_ne!(through_json.ok(), Some(value)),
            }
        }
    }

    #[test]
    fn fuzz_what_plain_message_pack_gives_back_stays_plain_message_pack(value in value()) {
        let plainly = |bytes: &[u8]| rmp_serde::from_slice::<Any>(bytes).ok();
        if plainly(&rmp_serde::to_vec_named(&value).unwrap()).as_ref() == Some(&value) {
            prop_assert_eq!(plainly(&shared(&value)), Some(value));
        }
    }

    #[test]
    fn fuzz_a_damaged_form_decodes_or_is_refused(value in value(), at: prop::sample::Index, byte: u8) {
        if let Ok(mut bytes) = MessagePack::new().encode_checked(&value) {
            prop_assert!(MessagePack::new().decode::<Any>(&bytes[..at.index(bytes.len())]).is_err());
            *at.get_mut(&mut bytes) = byte;
            let _ = MessagePack::new().decode::<Any>(&bytes);
        }
    }
}
