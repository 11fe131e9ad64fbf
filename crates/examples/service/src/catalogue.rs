//! The products, read through a cache and written past it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use larder::{Builder, Cache, ConfigError, Load};
use tokio_util::task::TaskTracker;

use crate::database::Database;
use crate::product::{Product, ProductId};

/// `None` is cached too, so that asking for an unknown product does not always cost a query.
type Entry = Option<Arc<Product>>;
pub(crate) type ReadError = larder::Error<sqlx::Error>;

const TTL_OF_ABSENCE: Duration = Duration::from_secs(5);
/// How long a shutdown waits for the cache's loads and invalidations.
const GRACE: Duration = Duration::from_secs(10);

/// The cache before it is given its loader. A test adds a clock to it.
pub type CacheSettings = Builder<ProductId, Entry, sqlx::Error>;

/// A product is fresh for 30 seconds, and is then served for five minutes while it is refreshed,
/// or for an hour while the database is down. Reads that come within a millisecond share a query.
pub fn cache_settings() -> CacheSettings {
    Cache::stale_while_revalidate()
        .ttl(Duration::from_secs(30))
        .stale_for(Duration::from_secs(300))
        .stale_if_error(Duration::from_secs(3_600))
        .load_timeout(Duration::from_secs(5))
        .capacity(100_000)
        .max_batch_size(100)
        .batch_window(Duration::from_millis(1))
        .name("products")
        .report_metrics()
}

#[derive(Clone, Debug)]
pub(crate) struct Catalogue {
    database: Database,
    cache: Cache<ProductId, Entry, sqlx::Error>,
    writes: TaskTracker,
}

impl Catalogue {
    pub(crate) fn new(database: Database, settings: CacheSettings) -> Result<Self, ConfigError> {
        let origin = database.clone();
        let cache = settings
            .build_batched_with_context(move |ids, context| load(origin.clone(), ids, context))?;
        Ok(Self { database, cache, writes: TaskTracker::new() })
    }

    pub(crate) async fn get(&self, id: ProductId) -> Result<Entry, ReadError> {
        self.cache.get(&id).await
    }

    /// Those of the products that exist. The ones that are not cached cost one query together.
    pub(crate) async fn get_many(
        &self,
        ids: Vec<ProductId>,
    ) -> Result<BTreeMap<ProductId, Arc<Product>>, ReadError> {
        let entries = self.cache.get_many(ids).await?;
        Ok(entries.into_iter().filter_map(|(id, entry)| Some((id, entry?))).collect())
    }

    /// Replaces the product, or deletes it if there is none to put in its place.
    ///
    /// The cache is invalidated rather than given the new value: two writers could reach the
    /// database in one order and the cache in the other.
    pub(crate) async fn set(&self, id: ProductId, product: Option<Product>) -> sqlx::Result<()> {
        let (database, cache) = (self.database.clone(), self.cache.clone());
        // A handler is dropped when its client hangs up. On a task of its own, a write cannot be
        // cut off between the database and the cache.
        let write = self.writes.spawn(async move {
            match product {
                Some(product) => database.replace(id, &product).await?,
                None => database.delete(id).await?,
            }
            // The write has happened, and larder repeats the invalidation when Redis is back.
            if let Err(error) = cache.invalidate(&id).await {
                tracing::warn!(%error, id, "other instances may serve the old product for now");
            }
            Ok(())
        });
        write.await.expect("a write is never aborted, and does not panic")
    }

    /// Lets writes and loads finish, so that none leaves an old value or a lease in Redis.
    pub(crate) async fn close(self) {
        self.writes.close();
        self.writes.wait().await;
        if let Err(error) = self.cache.drain(GRACE).await {
            tracing::error!(%error, "other instances may serve old products until they are refreshed");
        }
        self.database.close().await;
    }
}

async fn load(
    database: Database,
    ids: Vec<ProductId>,
    context: Load<ProductId, Entry, sqlx::Error>,
) -> sqlx::Result<Vec<(ProductId, Entry)>> {
    let mut found = database.select(&ids).await?;
    for absent in ids.iter().filter(|id| !found.contains_key(id)) {
        context.for_key(absent).set_ttl(TTL_OF_ABSENCE);
    }
    Ok(ids.into_iter().map(|id| (id, found.remove(&id).map(Arc::new))).collect())
}
