//! The forms of a value.

use std::collections::HashMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::process::Version::{Current, First, Second};
use crate::process::{Place, Process, Version};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Blank;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Address(IpAddr),
    Exact(u128),
    Text(String),
    List(Vec<u8>),
    Blank(Blank),
    Other(serde_json::Value),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Row {
    address: Option<IpAddr>,
    counts: HashMap<u32, u128>,
    bytes: Vec<u8>,
    untagged: Vec<Untagged>,
}

fn address() -> IpAddr {
    [192, 0, 2, 1].into()
}

pub async fn ordinary_values_are_shared(place: &Place, first: Version, second: Version) {
    let row = Row {
        address: Some(address()),
        counts: (0..9).map(|n| (n, u128::MAX)).collect(),
        bytes: vec![200; 5_000],
        untagged: vec![Untagged::Text("tea".into())],
    };
    Process::start(first, place, row.clone()).await.get(1).await;
    assert_eq!(Process::start(second, place, Row::default()).await.get(1).await, row);
}

/// A value of each form that the second release added, and the releases that can read it.
fn forms() -> [(&'static str, Row, &'static [Version]); 4] {
    let with = |untagged| Row { untagged: vec![untagged], ..Row::default() };
    let both = Row { address: Some(address()), ..with(Untagged::Address(address())) };
    [
        ("human-readable", with(Untagged::Address(address())), &[First, Second]),
        ("human-readable, after a prefix", both, &[Second]),
        ("JSON", with(Untagged::Blank(Blank)), &[Second]),
        ("a marker", with(Untagged::Exact(65)), &[]),
    ]
}

pub async fn what_the_current_code_writes_is_never_misread(place: &Place, release: Version) {
    for (id, (form, row, readers)) in (0..).zip(forms()) {
        Process::start(Current, place, row.clone()).await.get(id).await;
        let reader = Process::start(release, place, Row::default()).await;
        let is_shared = readers.contains(&release);
        assert_eq!(reader.get(id).await, if is_shared { row } else { Row::default() }, "{form}");
        assert_eq!(reader.bad_entries(), usize::from(!is_shared && release == First), "{form}");
    }
}

pub async fn every_released_form_opens(place: &Place) {
    for (id, (form, row, readers)) in (0..).zip(forms()) {
        Process::start(Second, place, row.clone()).await.get(id).await;
        let reader = Process::start(Current, place, Row::default()).await;
        let expected = if readers.is_empty() { Row::default() } else { row };
        assert_eq!((reader.get(id).await, reader.bad_entries()), (expected, 0), "{form}");
    }
}
