//! A [`Server`](crate::Server) as a store.

/// What the expansion of [`impl_store`](crate::impl_store) refers to.
#[doc(hidden)]
pub mod expansion {
    pub use std::time::Duration;

    pub use larder_health::Caller;
    pub use larder_store::*;

    pub use crate::invalidation::{clear, delete, discard, invalidate_tag};
    pub use crate::keys::key_of;
    pub use crate::reading::{get, get_each};
    pub use crate::server::Server;
    pub use crate::writing::{hold_for, put};
}

/// Implements [`Store`](larder_store::Store) for a type that implements [`Server`](crate::Server).
///
/// It is a macro because a blanket implementation could stand only in the contract's own crate.
#[macro_export]
macro_rules! impl_store {
    ($server:ty) => {
        const _: () = {
            use $crate::expansion::*;

            #[async_trait]
            impl Store for $server {
                async fn get(
                    &self,
                    namespace: &Namespace,
                    reads: &[Read<'_>],
                    lease_ttl: Duration,
                ) -> Result<Vec<Reply>, StoreError> {
                    get(self, namespace, reads, lease_ttl).await
                }

                async fn get_each(
                    &self,
                    namespace: &Namespace,
                    reads: &[Read<'_>],
                    lease_ttl: Duration,
                ) -> Vec<Result<Reply, StoreError>> {
                    get_each(self, namespace, reads, lease_ttl).await
                }

                async fn put(
                    &self,
                    namespace: &Namespace,
                    key: &[u8],
                    record: &Record,
                    right: Put<'_>,
                ) -> Result<PutOutcome, StoreError> {
                    put(self, namespace, key, record, right).await
                }

                async fn renew(
                    &self,
                    namespace: &Namespace,
                    key: &[u8],
                    lease: &Lease,
                    lease_ttl: Duration,
                ) -> Result<bool, StoreError> {
                    hold_for(self, namespace, key, lease, lease_ttl).await
                }

                async fn release(
                    &self,
                    namespace: &Namespace,
                    key: &[u8],
                    lease: &Lease,
                ) -> Result<(), StoreError> {
                    hold_for(self, namespace, key, lease, Duration::ZERO).await.map(drop)
                }

                async fn delete(
                    &self,
                    namespace: &Namespace,
                    key: &[u8],
                ) -> Result<(), StoreError> {
                    delete(self, namespace, key).await
                }

                async fn discard(
                    &self,
                    namespace: &Namespace,
                    key: &[u8],
                    version: Version,
                ) -> Result<(), StoreError> {
                    discard(self, namespace, key, version).await
                }

                async fn clear(&self, namespace: &Namespace) -> Result<(), StoreError> {
                    clear(self, namespace).await
                }

                async fn invalidate_tag(
                    &self,
                    namespace: &Namespace,
                    tag: &str,
                ) -> Result<(), StoreError> {
                    invalidate_tag(self, namespace, tag).await
                }

                fn subscribe(&self, namespace: &Namespace) -> Option<Events> {
                    self.listen(namespace)
                }

                fn server_of(&self, namespace: &Namespace, part: Part<'_>) -> Option<u64> {
                    Caller::welcome(namespace);
                    Some(self.node(&key_of(namespace, part)))
                }
            }
        };
    };
}
