//! A pretend database, and shorthands for tests in paused time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::BoxFuture;
use larder::{Builder, Error};
use tokio::task::JoinHandle;

pub(crate) type Cache = larder::Cache<u32, u32, String>;
pub(crate) type Load = larder::Load<u32, u32, String>;

pub(crate) fn ms(n: u64) -> Duration {
    Duration::from_millis(n)
}

pub(crate) async fn pass(millis: u64) {
    tokio::time::sleep(ms(millis)).await;
}

pub(crate) async fn get(cache: &Cache, key: u32) -> u32 {
    cache.get(&key).await.unwrap()
}

pub(crate) fn spawn_get(cache: &Cache, key: u32) -> JoinHandle<Result<u32, Error<String>>> {
    let cache = cache.clone();
    tokio::spawn(async move { cache.get(&key).await })
}

/// Every row begins as zero. A load reads its row at once, and answers after the delay.
#[derive(Clone, Default)]
pub(crate) struct Origin(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    rows: HashMap<u32, u32>,
    delay: u64,
    is_down: bool,
    loads: usize,
}

impl Origin {
    pub(crate) fn taking(millis: u64) -> Self {
        let origin = Self::default();
        origin.set_delay(millis);
        origin
    }

    pub(crate) fn set(&self, key: u32, value: u32) {
        self.0.lock().unwrap().rows.insert(key, value);
    }

    pub(crate) fn set_delay(&self, millis: u64) {
        self.0.lock().unwrap().delay = millis;
    }

    pub(crate) fn set_down(&self, is_down: bool) {
        self.0.lock().unwrap().is_down = is_down;
    }

    pub(crate) fn loads(&self) -> usize {
        self.0.lock().unwrap().loads
    }

    pub(crate) fn load(&self, key: u32) -> BoxFuture<'static, Result<u32, String>> {
        let mut state = self.0.lock().unwrap();
        state.loads += 1;
        let (row, delay) = (state.rows.get(&key).copied().unwrap_or(0), state.delay);
        let result = if state.is_down { Err("the origin is down".to_owned()) } else { Ok(row) };
        Box::pin(async move {
            if delay > 0 {
                pass(delay).await;
            }
            result
        })
    }

    pub(crate) fn behind(&self, builder: Builder<u32, u32, String>) -> Cache {
        let origin = self.clone();
        builder.build(move |key| origin.load(key)).unwrap()
    }

    /// A cache whose loader calls `then` once the origin has answered.
    pub(crate) fn behind_then(
        &self,
        builder: Builder<u32, u32, String>,
        then: fn(u32, u32, &Load),
    ) -> Cache {
        let origin = self.clone();
        let loader = move |key, load| {
            let loading = origin.load(key);
            async move { loading.await.inspect(|&value| then(key, value, &load)) }
        };
        builder.build_with_context(loader).unwrap()
    }
}

/// What callbacks were told.
pub(crate) struct Log<T>(Arc<Mutex<Vec<T>>>);

impl<T> Log<T> {
    /// The log, and a function that adds to it.
    pub(crate) fn new() -> (Self, impl Fn(T) + Clone) {
        let items = Arc::new(Mutex::new(Vec::new()));
        (Self(Arc::clone(&items)), move |item| items.lock().unwrap().push(item))
    }

    pub(crate) fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}
