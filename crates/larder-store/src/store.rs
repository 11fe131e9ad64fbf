use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use larder_slot::{Record, Version};

use crate::error::StoreError;
use crate::event::Events;
use crate::namespace::Namespace;
use crate::read::{Lease, Read, Reply};
use crate::write::{Put, PutOutcome};

/// A place where the caches of several processes keep entries, and agree on who loads them.
///
/// A store deals in bytes. Timeouts, retries, the circuit breaker and encoding are the cache's
/// business, which means that any call may be cancelled at any point and must leave the store
/// usable. A store reconnects by itself.
///
/// A store may lose entries, leases and its own records at any time, but losing one must never
/// bring back an entry that was removed, cleared or invalidated by tag.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Reads each key and tries for its lease, atomically for that key. Replies are in the order
    /// of `reads`. A lease lapses after `lease_ttl` unless it is renewed.
    ///
    /// An entry that is past its `keep_for`, cleared or invalidated by tag counts as missing. A
    /// lease from before a clear counts as free.
    ///
    /// Bytes that the store cannot read as an entry count as missing too, and the lease is claimed
    /// accordingly. So that the cache can report them, the read that finds them returns an
    /// [`Entry`](crate::Entry) with empty `data`, an age of zero and any version.
    async fn get(
        &self,
        namespace: &Namespace,
        reads: &[Read<'_>],
        lease_ttl: Duration,
    ) -> Result<Vec<Reply>, StoreError>;

    /// As [`get`](Self::get), with a result for each key. This is what a cache calls, with the
    /// reads of many callers at once.
    ///
    /// By default, an error of `get` is every key's. Implement it if some keys can fail while
    /// others work, and forward it if your store wraps another.
    ///
    /// ```
    /// use std::time::Duration;
    /// use larder_store::{Claim, MemoryStore, Namespace, Read, Store};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let reads = [Read::new(b"1", Claim::Never), Read::new(b"2", Claim::Never)];
    /// let results = MemoryStore::new().get_each(&Namespace::new("n"), &reads, Duration::MAX).await;
    /// assert!(matches!(results[..], [Ok(_), Ok(_)]));
    /// # }
    /// ```
    async fn get_each(
        &self,
        namespace: &Namespace,
        reads: &[Read<'_>],
        lease_ttl: Duration,
    ) -> Vec<Result<Reply, StoreError>> {
        match self.get(namespace, reads, lease_ttl).await {
            Ok(replies) => replies.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error); reads.len()],
        }
    }

    /// Replaces the key's entry and ends its lease, if `put` has the right to.
    ///
    /// A record with a `keep_for` of zero is how a holder removes the old entry and stores none.
    ///
    /// A store may honour a lease that has lapsed, if nothing has taken or ended it since. It may
    /// refuse a tagged record when it can no longer tell which tags were invalidated under the
    /// lease.
    async fn put(
        &self,
        namespace: &Namespace,
        key: &[u8],
        record: &Record,
        put: Put<'_>,
    ) -> Result<PutOutcome, StoreError>;

    /// Makes `lease` last `lease_ttl` from now, and tells whether it was still held.
    async fn renew(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
        lease_ttl: Duration,
    ) -> Result<bool, StoreError>;

    /// Ends `lease` if it is still held. The entry stays.
    async fn release(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
    ) -> Result<(), StoreError>;

    /// Removes the key's entry and its lease, and broadcasts the key even if it had neither.
    async fn delete(&self, namespace: &Namespace, key: &[u8]) -> Result<(), StoreError>;

    /// Removes the key's entry if it still has `version`, and broadcasts the key either way. The
    /// lease stays.
    async fn discard(
        &self,
        namespace: &Namespace,
        key: &[u8],
        version: Version,
    ) -> Result<(), StoreError>;

    /// Invalidates every entry and lease of the namespace, and broadcasts that.
    async fn clear(&self, namespace: &Namespace) -> Result<(), StoreError>;

    /// Invalidates every entry that has `tag`, and every record with it that is later put under a
    /// lease taken before this call, and broadcasts the tag.
    async fn invalidate_tag(&self, namespace: &Namespace, tag: &str) -> Result<(), StoreError>;

    /// The writes of the namespace's other members, or `None` if this store does not broadcast.
    ///
    /// The first event is [`Live`](crate::Event::Live) or [`Gap`](crate::Event::Gap). The stream
    /// reconnects by itself and does not end. It may be created outside a runtime, and does
    /// nothing until it is polled.
    fn subscribe(&self, namespace: &Namespace) -> Option<Events> {
        let _ = namespace;
        None
    }

    /// A number for the server that holds `part`, if this store has several that fail apart. It
    /// must be quick, and answer for every part or for none.
    ///
    /// The stores for Redis and memcached answer, and time their requests to each server. If your
    /// store wraps one of them and waits for nothing else, forward this with the same `namespace`,
    /// and one server's outage then spares the others' keys. Any other store is taken for one
    /// server, and the cache times each of its calls as a whole.
    fn server_of(&self, namespace: &Namespace, part: Part<'_>) -> Option<u64> {
        let _ = (namespace, part);
        None
    }
}

/// A part of a namespace, for [`Store::server_of`].
///
/// Every store must place every variant, so the list is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part<'a> {
    /// What every call needs, such as the record of the last clear.
    Name,
    /// A key's entry and lease.
    Key(&'a [u8]),
    /// What keeps the entries with a tag valid.
    Tag(&'a str),
}

/// For a store that is chosen at run time.
#[async_trait]
impl Store for Arc<dyn Store> {
    async fn get(
        &self,
        namespace: &Namespace,
        reads: &[Read<'_>],
        lease_ttl: Duration,
    ) -> Result<Vec<Reply>, StoreError> {
        (**self).get(namespace, reads, lease_ttl).await
    }

    async fn get_each(
        &self,
        namespace: &Namespace,
        reads: &[Read<'_>],
        lease_ttl: Duration,
    ) -> Vec<Result<Reply, StoreError>> {
        (**self).get_each(namespace, reads, lease_ttl).await
    }

    async fn put(
        &self,
        namespace: &Namespace,
        key: &[u8],
        record: &Record,
        put: Put<'_>,
    ) -> Result<PutOutcome, StoreError> {
        (**self).put(namespace, key, record, put).await
    }

    async fn renew(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
        lease_ttl: Duration,
    ) -> Result<bool, StoreError> {
        (**self).renew(namespace, key, lease, lease_ttl).await
    }

    async fn release(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
    ) -> Result<(), StoreError> {
        (**self).release(namespace, key, lease).await
    }

    async fn delete(&self, namespace: &Namespace, key: &[u8]) -> Result<(), StoreError> {
        (**self).delete(namespace, key).await
    }

    async fn discard(
        &self,
        namespace: &Namespace,
        key: &[u8],
        version: Version,
    ) -> Result<(), StoreError> {
        (**self).discard(namespace, key, version).await
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), StoreError> {
        (**self).clear(namespace).await
    }

    async fn invalidate_tag(&self, namespace: &Namespace, tag: &str) -> Result<(), StoreError> {
        (**self).invalidate_tag(namespace, tag).await
    }

    fn subscribe(&self, namespace: &Namespace) -> Option<Events> {
        (**self).subscribe(namespace)
    }

    fn server_of(&self, namespace: &Namespace, part: Part<'_>) -> Option<u64> {
        (**self).server_of(namespace, part)
    }
}
