//! Plugs a plain key-value backend into larder, and checks it against the store contract.
//!
//! A map stands in for the client of a real service.

use std::collections::HashMap;
use std::time::Duration;

use larder_store::{Backend, PlainStore, StoreError, async_trait, conformance};
use tokio::sync::Mutex;

type Table = HashMap<Vec<u8>, Vec<u8>>;

#[derive(Default)]
struct Tables(Mutex<HashMap<String, Table>>);

#[async_trait]
impl Backend for Tables {
    async fn get(&self, name: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.0.lock().await.get(name).and_then(|table| table.get(key)).cloned())
    }

    // Each value carries its own expiry. A real backend would use the TTL to free the space.
    async fn set(
        &self,
        name: &str,
        key: &[u8],
        value: Vec<u8>,
        _ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        self.0.lock().await.entry(name.to_owned()).or_default().insert(key.to_vec(), value);
        Ok(())
    }

    async fn delete(&self, name: &str, key: &[u8]) -> Result<(), StoreError> {
        if let Some(table) = self.0.lock().await.get_mut(name) {
            table.remove(key);
        }
        Ok(())
    }

    async fn clear(&self, name: &str) -> Result<(), StoreError> {
        self.0.lock().await.remove(name);
        Ok(())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    // This is what a cache is given: `.shared(Shared::new("users", store))`.
    let store = PlainStore::new(Tables::default());

    conformance::check(&store).await;
    println!("the store keeps the contract");
}
