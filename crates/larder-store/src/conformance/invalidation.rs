use super::member::{LONG, Member, awkward_texts, due, fresh, tagged};
use crate::Claim;

pub(super) async fn an_insert_or_delete_ends_the_lease(me: Member<'_>) {
    let lease = me.lease(b"k", LONG).await;
    me.peer().insert(b"k", &due(b"inserted")).await;
    assert!(!me.load(b"k", &fresh(b"loaded"), &lease).await, "a load beat an insert");
    assert_eq!(me.data(b"k").await, Some(b"inserted".into()));

    let lease = me.read(b"k", Claim::IfDue).await.lease.expect("an insert left the lease");
    me.peer().delete(b"k").await;
    assert!(!me.load(b"k", &fresh(b"loaded"), &lease).await, "a load beat a delete");
    assert_eq!(me.entry(b"k").await, None, "a deleted entry");
    assert!(me.takes(b"k", Claim::IfDue).await, "a delete left the lease");
}

pub(super) async fn a_discard_removes_one_version_and_leaves_the_lease(me: Member<'_>) {
    let older = me.insert(b"k", &fresh(b"older")).await;
    let newer = me.insert(b"k", &fresh(b"newer")).await;
    let lease = me.lease(b"k", LONG).await;
    me.discard(b"k", older).await;
    assert_eq!(me.data(b"k").await, Some(b"newer".into()), "after discarding an older version");
    me.discard(b"k", newer).await;
    assert_eq!(me.entry(b"k").await, None, "after discarding its version");
    assert!(!me.takes(b"k", Claim::IfDue).await, "a discard freed the lease");
    assert!(me.load(b"k", &fresh(b"loaded"), &lease).await, "a discard ended the lease");
}

pub(super) async fn a_clear_ends_every_entry_and_lease(me: Member<'_>) {
    me.insert(b"entry", &fresh(b"v")).await;
    let to_store = me.lease(b"store", LONG).await;
    let to_renew = me.lease(b"renew", LONG).await;
    let to_take = me.lease(b"take", LONG).await;
    me.peer().clear().await;

    assert!(me.takes(b"new", Claim::IfDue).await, "no lease on a new key after a clear");
    assert!(!me.peer().takes(b"new", Claim::IfDue).await, "a lease taken after a clear is free");
    assert_eq!(me.entry(b"entry").await, None, "a cleared entry");
    assert!(!me.load(b"store", &fresh(b"v"), &to_store).await, "a load beat a clear");
    assert_eq!(me.entry(b"store").await, None, "a record refused after a clear");
    assert!(!me.renew(b"renew", &to_renew, LONG).await, "a cleared lease was renewed");
    let next = me.read(b"take", Claim::IfDue).await.lease.expect("a cleared lease still blocks");
    assert!(!me.load(b"take", &fresh(b"old"), &to_take).await, "a cleared lease stored a record");
    assert!(me.load(b"take", &fresh(b"new"), &next).await, "a load after a clear was refused");
    assert_eq!(me.data(b"take").await, Some(b"new".into()));
}

pub(super) async fn a_tag_invalidates_its_entries_for_good(me: Member<'_>) {
    me.insert(b"both", &tagged(b"v", &["a", "b"])).await;
    me.insert(b"other", &tagged(b"v", &["a"])).await;
    me.insert(b"none", &fresh(b"v")).await;
    me.peer().invalidate_tag("b").await;
    me.insert(b"later", &tagged(b"v", &["b"])).await;

    assert_eq!(me.entry(b"both").await, None, "an entry with the tag");
    assert!(me.takes(b"both", Claim::IfDue).await, "an invalidated entry's lease was not taken");
    assert_eq!(me.entry(b"both").await, None, "an entry with the tag, once leased");
    for key in ["other", "none", "later"] {
        assert!(me.entry(key.as_bytes()).await.is_some(), "the entry `{key}` was lost");
    }
}

pub(super) async fn a_tag_invalidated_during_a_load_refuses_its_record(me: Member<'_>) {
    me.insert(b"user", &tagged(b"v", &["in use"])).await;
    for tag in ["in use", "never seen"] {
        let key = tag.as_bytes();
        me.insert(key, &due(b"old")).await;
        let lease = me.lease(key, LONG).await;
        me.peer().invalidate_tag(tag).await;
        me.insert(b"user", &tagged(b"v", &[tag])).await;
        assert!(me.renew(key, &lease, LONG).await, "a tag invalidation ended a lease");
        assert!(!me.load(key, &tagged(b"new", &["x", tag]), &lease).await, "a load beat `{tag}`");
        assert_eq!(me.data(key).await, Some(b"old".into()), "after a refused put");
        assert!(me.takes(key, Claim::IfDue).await, "a refused put left its lease");
    }
}

pub(super) async fn other_tags_and_earlier_invalidations_refuse_nothing(me: Member<'_>) {
    me.insert(b"first", &fresh(b"v")).await;
    me.invalidate_tag("earlier").await;
    let lease = me.lease(b"k", LONG).await;
    me.invalidate_tag("other").await;
    assert!(me.load(b"k", &tagged(b"v", &["earlier", "new"]), &lease).await, "it was refused");
    assert!(me.entry(b"k").await.is_some(), "it was stored but is missing");
}

pub(super) async fn a_tag_invalidation_is_not_forgotten_among_many(me: Member<'_>) {
    me.insert(b"dropped", &tagged(b"v", &["t"])).await;
    me.insert(b"kept", &tagged(b"v", &["u"])).await;
    let lease = me.lease(b"k", LONG).await;
    me.invalidate_tag("t").await;
    for n in 0..500 {
        me.invalidate_tag(&n.to_string()).await;
    }
    assert!(!me.load(b"k", &tagged(b"v", &["t"]), &lease).await, "a load beat its tag");
    assert_eq!(me.entry(b"dropped").await, None, "an entry with the tag");
    assert!(me.entry(b"kept").await.is_some(), "an entry with none of the tags was lost");
    let lease = me.lease(b"k", LONG).await;
    assert!(me.load(b"k", &tagged(b"v", &["t"]), &lease).await, "a later load was refused");
}

pub(super) async fn any_text_is_a_tag_of_its_own(me: Member<'_>) {
    let tags = awkward_texts();
    for tag in &tags {
        me.insert(tag.as_bytes(), &tagged(b"v", &[tag])).await;
    }
    for tag in &tags {
        let found = me.entry(tag.as_bytes()).await.map(|entry| entry.tags);
        assert!(found == Some(vec![tag.clone()]), "the tag `{tag:.40}` went with another");
        me.invalidate_tag(tag).await;
        assert_eq!(me.entry(tag.as_bytes()).await, None, "after invalidating `{tag:.40}`");
    }
}
