//! Ten cache types, each built with a loader and used through four calls. With no feature, it is
//! the same program without a cache.

use std::hash::Hash;
use std::hint::black_box;
use std::sync::Arc;

trait Data: Hash + Eq + Clone + Default + Send + Sync + 'static {}
impl<T: Hash + Eq + Clone + Default + Send + Sync + 'static> Data for T {}

async fn load<K, V: Default>(key: K) -> Result<V, String> {
    tokio::task::yield_now().await;
    black_box(key);
    black_box(Ok(V::default()))
}

#[cfg(feature = "larder")]
async fn exercise<K: Data, V: Data>(key: K, value: V) {
    let builder = larder::Cache::builder().capacity(1_000).ttl(std::time::Duration::from_secs(60));
    let cache = builder.build(load::<K, V>).expect("the settings are valid");
    _ = black_box(cache.get(&key).await);
    _ = black_box(cache.insert(key.clone(), value).await);
    _ = black_box(cache.get_if_present(&key));
    _ = black_box(cache.invalidate(&key).await);
}

#[cfg(feature = "moka")]
async fn exercise<K: Data, V: Data>(key: K, value: V) {
    let builder = moka::future::Cache::builder().max_capacity(1_000);
    let cache = builder.time_to_live(std::time::Duration::from_secs(60)).build();
    _ = black_box(cache.try_get_with_by_ref(&key, load::<K, V>(key.clone())).await);
    cache.insert(key.clone(), value).await;
    _ = black_box(cache.get(&key).await);
    cache.invalidate(&key).await;
}

#[cfg(not(any(feature = "larder", feature = "moka")))]
async fn exercise<K: Data, V: Data>(key: K, value: V) {
    _ = black_box((load::<K, V>(key).await, value));
}

async fn with<K: Data, V: Data>() {
    exercise(black_box(K::default()), black_box(V::default())).await;
}

#[tokio::main]
async fn main() {
    with::<String, Arc<String>>().await;
    with::<u64, String>().await;
    with::<u32, Vec<u8>>().await;
    with::<(u32, u32), u64>().await;
    with::<Vec<u8>, Option<String>>().await;
    with::<i64, Arc<Vec<u64>>>().await;
    with::<(String, u16), bool>().await;
    with::<u128, (String, u64)>().await;
    with::<Arc<str>, Vec<String>>().await;
    with::<[u8; 16], [u64; 8]>().await;
}
