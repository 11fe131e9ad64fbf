use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::member::{BRIEF, LONG, Member, SLACK, due, fresh, lasting};
use crate::{Claim, Put, PutOutcome};

pub(super) async fn each_claim_takes_the_lease_when_it_should(me: Member<'_>) {
    let states = [("missing", None), ("due", Some(due(b"v"))), ("fresh", Some(fresh(b"v")))];
    for (state, record) in &states {
        for held in [false, true] {
            for case in 0..5 {
                let older = me.insert(b"k", &fresh(b"older")).await;
                me.delete(b"k").await;
                let mut current = older;
                if let Some(record) = record {
                    current = me.insert(b"k", record).await;
                }
                if held {
                    me.peer().lease(b"k", LONG).await;
                }
                let wanted = !held && *state != "fresh";
                let (name, claim, expected) = [
                    ("Never", Claim::Never, false),
                    ("IfDue", Claim::IfDue, wanted),
                    ("IfDueOr(an older version)", Claim::IfDueOr(older), wanted),
                    ("IfDueOr(its version)", Claim::IfDueOr(current), !held),
                    ("Always", Claim::Always, true),
                ][case];
                let reply = me.read(b"k", claim).await;
                let case = format!("{name} on a {state} entry, held: {held}");
                assert_eq!(reply.lease.is_some(), expected, "the lease from {case}");
                assert_eq!(reply.entry.is_some(), record.is_some(), "the entry from {case}");
            }
        }
    }
}

pub(super) async fn only_the_holder_can_store_renew_or_release(me: Member<'_>) {
    let displaced = me.lease(b"k", LONG).await;
    let of_another_key = me.lease(b"other", LONG).await;
    let held = me.peer().lease(b"k", LONG).await;
    for lease in [&displaced, &of_another_key] {
        assert!(!me.renew(b"k", lease, LONG).await, "a lease not held was renewed");
        for put in [Put::Load(lease), Put::Refresh(lease)] {
            assert_eq!(me.put(b"k", &fresh(b"wrong"), put).await, PutOutcome::Refused);
        }
        me.release(b"k", lease).await;
        assert_eq!(me.entry(b"k").await, None, "a refused record");
        assert!(!me.takes(b"k", Claim::IfDue).await, "the holder's lease was ended");
    }
    assert!(me.renew(b"k", &held, LONG).await, "the holder could not renew");
    assert!(me.load(b"k", &fresh(b"right"), &held).await, "the holder was refused");
    assert_eq!(me.data(b"k").await, Some(b"right".into()));
}

pub(super) async fn a_lease_ends_with_its_put_or_release(me: Member<'_>) {
    let lease = me.lease(b"k", LONG).await;
    me.release(b"k", &lease).await;
    assert!(!me.load(b"k", &due(b"v"), &lease).await, "a released lease stored a record");
    let lease = me.read(b"k", Claim::IfDue).await.lease.expect("a released lease still blocks");
    assert!(me.load(b"k", &due(b"v"), &lease).await, "the holder was refused");
    assert!(!me.load(b"k", &due(b"again"), &lease).await, "one lease stored two records");
    assert!(!me.renew(b"k", &lease, LONG).await, "a used lease was renewed");
    assert!(me.takes(b"k", Claim::IfDue).await, "a used lease still blocks");
}

pub(super) async fn a_lease_lapses_unless_it_is_renewed(me: Member<'_>) {
    for (key, entry) in [(&b"missing"[..], None), (b"due", Some(due(b"v")))] {
        let renewed_key = [key, b" renewed"].concat();
        if let Some(record) = entry {
            me.insert(key, &record).await;
            me.insert(&renewed_key, &record).await;
        }
        let start = Instant::now();
        let lapsing = me.lease(key, BRIEF).await;
        let renewed = me.lease(&renewed_key, BRIEF).await;
        let on_time = me.renew(&renewed_key, &renewed, LONG).await;
        assert!(on_time || start.elapsed() >= BRIEF - SLACK, "a lease lapsed early");

        sleep(BRIEF + SLACK).await;
        assert_eq!(
            me.peer().takes(&renewed_key, Claim::IfDue).await,
            !on_time,
            "a renewed lease lapsed"
        );
        let peer = me.peer();
        let next = peer.read(key, Claim::IfDue).await.lease.expect("a lease did not lapse");
        assert!(!me.renew(key, &lapsing, LONG).await, "a lapsed lease was renewed");
        assert!(!me.load(key, &fresh(b"late"), &lapsing).await, "a lapsed lease stored a record");
        assert!(peer.load(key, &fresh(b"next"), &next).await, "the next holder was refused");
    }
}

pub(super) async fn a_lease_outlasts_the_entry_and_does_not_prolong_it(me: Member<'_>) {
    me.insert(b"k", &lasting(Duration::ZERO, BRIEF, fresh(b"v"))).await;
    let lease = me.lease(b"k", LONG).await;
    sleep(BRIEF + SLACK).await;
    assert_eq!(me.entry(b"k").await, None, "a leased entry past its `keep_for`");
    assert!(me.load(b"k", &fresh(b"new"), &lease).await, "the lease went with the entry");
}

pub(super) async fn a_lease_can_have_any_length(me: Member<'_>) {
    for ttl in [Duration::from_secs(90 * 86_400), Duration::MAX] {
        me.delete(b"k").await;
        let lease = me.lease(b"k", ttl).await;
        assert!(me.renew(b"k", &lease, ttl).await, "a lease for {ttl:?} was lost");
        assert!(!me.takes(b"k", Claim::IfDue).await, "a lease renewed for {ttl:?} was lost");
    }
    me.lease(b"instant", Duration::ZERO).await;
    sleep(SLACK).await;
    assert!(me.takes(b"instant", Claim::IfDue).await, "a lease of no length still blocks");
}

pub(super) async fn a_lease_leaves_the_entry_as_it_was(me: Member<'_>) {
    let version = me.insert(b"k", &fresh(b"v")).await;
    sleep(3 * SLACK).await;
    let unchanged = async |step: &str| {
        let entry = me.entry(b"k").await.unwrap_or_else(|| panic!("{step} removed the entry"));
        assert_eq!((entry.data, entry.version), (b"v".into(), version), "after {step}");
        assert!(entry.age >= 2 * SLACK, "{step} reset the age");
    };
    let lease = me.lease(b"k", LONG).await;
    unchanged("taking the lease").await;
    me.renew(b"k", &lease, LONG).await;
    unchanged("renewing").await;
    me.release(b"k", &lease).await;
    unchanged("releasing").await;
}
