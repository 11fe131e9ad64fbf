use std::collections::HashSet;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::member::{BRIEF, LONG, Member, SLACK, awkward_texts, due, fresh, lasting, tagged};
use crate::{Claim, Put, PutOutcome, Read, Reply};

pub(super) async fn a_read_returns_what_was_stored(me: Member<'_>) {
    assert_eq!(me.read(b"k", Claim::Never).await, Reply::default(), "a key never written");
    let every_byte: Vec<u8> = (0..=u8::MAX).collect();
    for record in [fresh(b""), fresh(b"\r\nEN\r\n"), tagged(&every_byte, &["b", "a", "b"])] {
        let version = me.insert(b"k", &record).await;
        let entry = me.peer().entry(b"k").await.expect("an inserted entry is missing");
        assert_eq!((entry.data, entry.tags, entry.version), (record.data, record.tags, version));
    }
}

pub(super) async fn each_write_has_its_own_version(me: Member<'_>) {
    let mut versions = HashSet::new();
    for _ in 0..3 {
        versions.insert(me.insert(b"k", &fresh(b"v")).await);
        versions.insert(me.insert(b"k", &fresh(b"v")).await);
        me.delete(b"k").await;
        versions.insert(me.insert(b"k", &fresh(b"v")).await);
        me.clear().await;
    }
    assert_eq!(versions.len(), 9, "distinct versions after nine writes");
}

pub(super) async fn an_entry_ages_then_falls_due_then_goes(me: Member<'_>) {
    let start = Instant::now();
    me.insert(b"due", &lasting(BRIEF, LONG, fresh(b"v"))).await;
    me.insert(b"gone", &lasting(LONG, BRIEF, fresh(b"v"))).await;
    let on_time = !me.takes(b"due", Claim::IfDue).await && me.entry(b"gone").await.is_some();
    assert!(on_time || start.elapsed() >= BRIEF - SLACK, "an entry fell due or went early");

    sleep(BRIEF + SLACK).await;
    let reply = me.read(b"due", Claim::IfDue).await;
    let age = reply.entry.expect("an entry went when it fell due").age;
    assert!(age >= BRIEF, "the age is {age:?} after more than {BRIEF:?}");
    assert!(age <= start.elapsed() + Duration::from_secs(1), "the age of {age:?} is far too high");
    assert!(reply.lease.is_some() || !on_time, "a due entry's lease was not taken");
    let reply = me.read(b"gone", Claim::IfDue).await;
    assert_eq!(reply.entry, None, "an entry past its `keep_for`");
    assert!(reply.lease.is_some(), "an expired entry's lease was not taken");
}

pub(super) async fn any_lifetime_is_kept(me: Member<'_>) {
    let days = [30, 31, 90, 36_500, 1 << 40].map(|days| Duration::from_secs(days * 86_400));
    for life in days.into_iter().chain([Duration::from_secs(u64::MAX), Duration::MAX]) {
        me.insert(b"k", &lasting(life, life, tagged(b"v", &["t"]))).await;
        let reply = me.read(b"k", Claim::IfDue).await;
        assert!(reply.entry.is_some(), "an entry kept for {life:?} is gone");
        assert!(reply.lease.is_none(), "an entry due after {life:?} is due");
    }
    me.insert(b"k", &lasting(LONG, Duration::from_nanos(1), fresh(b"v"))).await;
    sleep(SLACK).await;
    assert_eq!(me.entry(b"k").await, None, "an entry kept for a nanosecond");
}

pub(super) async fn a_record_kept_for_no_time_removes_the_entry_and_the_lease(me: Member<'_>) {
    me.insert(b"k", &fresh(b"old")).await;
    let lease = me.lease(b"k", LONG).await;
    let nothing = lasting(LONG, Duration::ZERO, fresh(b"new"));
    assert!(me.load(b"k", &nothing, &lease).await, "the holder was refused");
    assert_eq!(me.entry(b"k").await, None);
    assert!(me.takes(b"k", Claim::IfDue).await, "the lease is still held");
}

pub(super) async fn a_large_record_is_stored_or_acts_as_a_removal(me: Member<'_>) {
    let large = due(&vec![7; 3 << 20]);
    for leased in [false, true] {
        me.insert(b"k", &fresh(b"old")).await;
        let lease = me.lease(b"k", LONG).await;
        let put = if leased { Put::Load(&lease) } else { Put::Insert };
        match (me.put(b"k", &large, put).await, me.data(b"k").await) {
            (PutOutcome::Stored(_), data) => {
                assert!(data.as_ref() == Some(&large.data), "it was not stored whole");
            }
            (PutOutcome::TooLarge, data) => assert!(data.is_none(), "an entry was left"),
            (outcome, _) => panic!("the outcome was {outcome:?}"),
        }
        assert!(me.takes(b"k", Claim::IfDue).await, "the lease is still held");
    }
}

pub(super) async fn a_substitute_is_kept_only_in_place_of_a_large_record(me: Member<'_>) {
    let with_substitute = |data: &[u8]| tagged(data, &["t"]).with_substitute(b"substitute".into());
    me.insert(b"k", &with_substitute(b"small")).await;
    assert_eq!(me.data(b"k").await, Some(b"small".into()));

    let outcome = me.put(b"k", &with_substitute(&vec![1; 2 << 20]), Put::Insert).await;
    if let PutOutcome::Substituted(version) = outcome {
        let entry = me.peer().entry(b"k").await.expect("the substitute is missing");
        assert_eq!((entry.data, entry.version), (b"substitute".into(), version));
    }
    me.peer().invalidate_tag("t").await;
    assert!(me.entry(b"k").await.is_none(), "it outlasted its tag");
}

pub(super) async fn a_batch_is_answered_key_by_key_in_order(me: Member<'_>) {
    me.get(&[], LONG).await;
    let keys: Vec<_> = (0..400_u32).map(u32::to_be_bytes).collect();
    for four in keys.chunks(4) {
        me.insert(&four[0], &tagged(&four[0], &["kept"])).await;
        me.insert(&four[1], &due(&four[1])).await;
        me.insert(&four[2], &tagged(&four[2], &["dropped"])).await;
    }
    me.invalidate_tag("dropped").await;
    let reads: Vec<_> = keys.iter().map(|key| Read::new(key, Claim::IfDue)).collect();
    for (n, reply) in me.get(&reads, LONG).await.into_iter().enumerate() {
        let data = (n % 4 < 2).then(|| keys[n].to_vec());
        assert_eq!(reply.entry.map(|entry| entry.data), data, "the entry in reply {n}");
        assert_eq!(reply.lease.is_some(), n % 4 > 0, "whether reply {n} has a lease");
    }
    let twice = me.get(&[Read::new(b"twice", Claim::IfDue); 2], LONG).await;
    let leases = twice.iter().filter(|reply| reply.lease.is_some()).count();
    assert_eq!(leases, 1, "leases for a key that a batch names twice");
}

pub(super) async fn any_bytes_are_a_key_of_their_own(me: Member<'_>) {
    let mut keys: Vec<_> = awkward_texts().into_iter().map(String::into_bytes).collect();
    keys.extend([vec![0xff], vec![0xfe], (0..=u8::MAX).collect()]);
    keys.extend([159, 160, 161, 250, 251].map(|len| vec![b'k'; len]));
    for (n, key) in keys.iter().enumerate() {
        let lease = me.lease(key, LONG).await;
        assert!(me.load(key, &fresh(&[n as u8]), &lease).await, "key {n} was refused");
    }
    for (n, key) in keys.iter().enumerate() {
        let shown = key.escape_ascii().to_string();
        assert_eq!(me.data(key).await, Some(vec![n as u8]), "the key \"{shown:.40}\"");
    }
}

pub(super) async fn any_text_is_a_name_of_its_own(me: Member<'_>) {
    let members: Vec<_> = awkward_texts().iter().map(|text| me.neighbour(text)).collect();
    for member in &members {
        member.insert(b"k", &tagged(member.namespace.name().as_bytes(), &["t"])).await;
    }
    // Each member finds its own entry after all those before it have wiped theirs.
    for member in &members {
        let name = member.namespace.name();
        assert!(member.data(b"k").await == Some(name.into()), "{name:.60} lost its entry");
        assert!(member.takes(b"free", Claim::IfDue).await, "{name:.60} met another's lease");
        member.invalidate_tag("t").await;
        member.delete(b"k").await;
        member.clear().await;
        member.lease(b"free", LONG).await;
    }
}
