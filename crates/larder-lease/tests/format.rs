//! Items of format version 1 open, and are looked for under the keys that they were written to.
//!
//! `samples/v1.txt` has a key and a hexadecimal item on each line. It must never change.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use larder_lease::{Answer, Change, Item, Op, Server};
use larder_store::{
    Claim, Entry, Events, Namespace, Put, Read, Record, Reply, Store, StoreError, Version,
};

const WRITTEN: Duration = Duration::from_secs(1_800_000_000);
const AGE: Duration = Duration::from_secs(10);

/// A server that has the samples, and notes what is written without storing it.
#[derive(Default)]
struct Samples {
    written: Mutex<HashMap<String, Vec<u8>>>,
}

fn sample(key: &str) -> Option<Vec<u8>> {
    let mut lines = include_str!("samples/v1.txt").lines();
    let hex = lines.find_map(|line| line.strip_prefix(key)?.strip_prefix(' '))?;
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).ok()).collect()
}

larder_lease::impl_store!(Samples);

impl Server for Samples {
    async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        let answer = |op: &Op<'_>| match op {
            Op::Change(key, Change { payload: Some(payload), .. }) => {
                self.written.lock().unwrap().insert((*key).into(), payload.stamped(WRITTEN));
                Answer::Done
            }
            _ => {
                let bytes = sample(op.key()).unwrap_or_else(|| panic!("no sample of {}", op.key()));
                Answer::Found(Item { bytes, now: WRITTEN + AGE, label: None })
            }
        };
        Ok(ops.iter().map(answer).collect())
    }

    fn listen(&self, _: &Namespace) -> Option<Events> {
        None
    }
}

#[tokio::test]
async fn items_of_version_1_open() {
    let entry = |data: &str, tags: &[&str], version| {
        let tags = tags.iter().map(|tag| (*tag).into()).collect();
        Some(Entry::new(data.into(), tags, AGE, Version(version)))
    };
    for (key, entry) in [
        (&b"42"[..], entry("plain", &[], 1)),
        (b"a {b}\xff", entry("tagged", &["team:7"], 2)),
        (b"stale", entry("leased", &[], 3)),
        (b"loading", None),
        (&[b'k'; 161], entry("long", &[], 4)),
    ] {
        let reads = [Read::new(key, Claim::IfDue)];
        let replies = Samples::default().get(&Namespace::new("users"), &reads, AGE).await.unwrap();
        assert_eq!(replies, [Reply::new(entry, None)]);
    }
}

#[tokio::test]
async fn an_entry_is_written_as_in_version_1() {
    let (server, key) = (Samples::default(), "users:larder:e:a%20%7Bb%7D%FF");
    let [due_after, keep_for] = [60, 600].map(Duration::from_secs);
    let record = Record::new("tagged".into(), vec!["team:7".into()], due_after, keep_for);
    server.put(&Namespace::new("users"), b"a {b}\xff", &record, Put::Insert).await.unwrap();

    // The entry's version is random, and the checksum covers it.
    let fixed_parts = |bytes: &[u8]| [&bytes[..18], &bytes[26..bytes.len() - 8]].concat();
    let written = server.written.into_inner().unwrap();
    assert_eq!(fixed_parts(&written[key]), fixed_parts(&sample(key).unwrap()));
}
