//! One process's caches, and the calls that it makes of them.

use std::cell::Cell;
use std::sync::{Arc, OnceLock};

use larder::{Error, InsertOptions, RemovalCause, StoreError, Update};
use larder_checker::{Key, Operation, Outcome, Row, Time};

use super::loader::{Loader, OriginFailed, outcome};
use super::recorder::Recorder;
use super::{Cache, Value};
use crate::clock::now;
use crate::service::{PAGES, Pages, Settings, TtlBy};
use crate::store::Client;

thread_local! {
    static IS_IN_ON_REMOVAL: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone)]
pub(super) struct Worker {
    pub(super) loader: Arc<Loader>,
    rows: Cache,
    /// If they have a cache of their own.
    pages: Option<Cache>,
    /// For callbacks, which would keep the cache alive if they held it.
    _rows_for_callbacks: Arc<OnceLock<Cache>>,
}

impl Worker {
    pub(super) fn new(loader: Arc<Loader>, client: Option<&Client>) -> Self {
        let service = &loader.service;
        let own = Arc::default();
        let rows = build(&loader, client, &service.settings, None, &own);
        let _ = own.set(rows.clone());
        let pages = (service.data.pages == Pages::InAnotherCache).then(|| {
            // The origin is behind the other cache, and so is the limit.
            let settings = Settings { max_concurrent_loads: None, ..service.settings.clone() };
            build(&loader, client, &settings, Some(rows.clone()), &Arc::default())
        });
        Self { loader, rows, pages, _rows_for_callbacks: own }
    }

    /// A cache comes before the one whose values are made from its own.
    pub(super) fn caches(&self) -> impl DoubleEndedIterator<Item = &Cache> {
        [&self.rows].into_iter().chain(&self.pages)
    }

    fn cache(&self, key: Key) -> &Cache {
        self.pages.as_ref().filter(|_| key.0 >= PAGES).unwrap_or(&self.rows)
    }

    pub(super) async fn call(&self, operation: Operation) {
        let mut call = self.loader.recorder.begin_call(&operation, false);
        // Each operation stands for all the methods that promise the same.
        let way = self.loader.roll(|dice| dice.below(4));
        call.outcome = outcome(match operation {
            Operation::Invalidate(_)
            | Operation::Insert(_)
            | Operation::InvalidateTag(_)
            | Operation::Clear => self
                .write(operation, way, call.began)
                .await
                .map(|()| Vec::new())
                .map_err(Error::Store),
            _ => self.read(operation, way).await,
        });
    }

    async fn read(
        &self,
        operation: Operation,
        way: usize,
    ) -> Result<Vec<Row>, Error<OriginFailed>> {
        let service = &self.loader.service;
        let has_batches = service.settings.max_batch_size.is_some();
        let value = match operation {
            Operation::Get(key) if way == 0 => Some(self.cache(key).get_reading(&key).await?.value),
            Operation::Get(key) if way == 1 && !has_batches => {
                let (loader, rows) =
                    (Arc::clone(&self.loader), self.pages.as_ref().map(|_| self.rows.clone()));
                let load =
                    |key, context| loader.load_one(key, context, rows.filter(|_| key.0 >= PAGES));
                Some(self.cache(key).get_with_context(&key, load).await?)
            }
            Operation::Get(key) => Some(self.cache(key).get(&key).await?),
            Operation::GetMany(keys) => {
                let values = self.cache(keys[0]).get_many(keys.clone()).await?;
                return Ok(keys
                    .iter()
                    .filter_map(|key| Some(values.get(key)?.clone().row()))
                    .collect());
            }
            Operation::GetScoped(key) => {
                Some(self.rows.get_scoped(&key, self.loader.load_in_caller(key)).await?)
            }
            Operation::GetIfPresent(key) if way == 0 => {
                self.cache(key).purge_expired();
                self.cache(key).peek(&key)
            }
            Operation::UpdateLocal(key) if way == 0 && service.may_write_a_row_back() => self
                .cache(key)
                .update_local(key, |old| old.cloned().map_or(Update::Keep, Update::Modify)),
            Operation::GetIfPresent(key) => self.cache(key).get_if_present(&key),
            Operation::GetIfStored(key) => {
                self.cache(key).get_if_stored(&key).await.map_err(Error::Store)?
            }
            Operation::UpdateLocal(key) => self
                .cache(key)
                .update_local(key, |old| old.map_or(Update::Keep, |_| Update::Remove)),
            Operation::Refresh(key) => Some(self.cache(key).refresh(&key).await?),
            _ => unreachable!("{operation:?} is not drawn as a read"),
        };
        Ok(Vec::from_iter(value.map(Value::row)))
    }

    async fn write(&self, operation: Operation, way: usize, began: Time) -> Result<(), StoreError> {
        let service = &self.loader.service;
        // With no store, a local write promises as much as any.
        let is_local = way == 0 && service.sharing.is_none();
        match operation {
            Operation::Invalidate(key) if is_local => _ = self.cache(key).remove_local(&key),
            Operation::Invalidate(key) if way == 1 => _ = self.cache(key).remove(&key).await?,
            Operation::Invalidate(key) => _ = self.cache(key).invalidate(&key).await?,
            Operation::Insert(key) => {
                let value = self.loader.value(key, began, began, true);
                let options = service
                    .data
                    .tag(key)
                    .into_iter()
                    .fold(InsertOptions::new(), |it, tag| it.tag(tag.name()));
                let options = service
                    .settings
                    .ttl_by(TtlBy::Writer)
                    .into_iter()
                    .fold(options, InsertOptions::ttl);
                match is_local {
                    true => self.cache(key).insert_local_with(key, value, options),
                    false => self.cache(key).insert_with(key, value, options).await?,
                }
            }
            _ => {
                let mut result = Ok(());
                for cache in self.caches() {
                    result = result.and(match operation {
                        Operation::InvalidateTag(tag) => cache.invalidate_tag(tag.name()).await,
                        _ => cache.clear().await,
                    });
                }
                return result;
            }
        }
        Ok(())
    }
}

/// With `rows`, it is the cache of the pages that are made from them.
fn build(
    loader: &Arc<Loader>,
    client: Option<&Client>,
    settings: &Settings,
    rows: Option<Cache>,
    own: &Arc<OnceLock<Cache>>,
) -> Cache {
    let (own, step) = (Arc::downgrade(own), settings.on_removal_reads);
    let (service, goes_idle) = (&loader.service, settings.expire_after_idle.is_some());
    let (errors, removals) = (loader.recorder.clone(), loader.recorder.clone());
    let mut builder = settings
        .builder()
        .on_background_error(move |&key, error| {
            if let Error::Store(error) = error {
                errors.note(|history| history.store_errors.push((now(), key, error.to_string())));
            }
        })
        .on_removal(move |&key, _, cause| {
            if cause == RemovalCause::Evicted || goes_idle && cause == RemovalCause::Expired {
                removals.note(|history| history.evictions.push((now(), key)));
            }
            if let Some(step) = step
                && let Some(own) = own.upgrade()
                && let Some(cache) = own.get()
            {
                read_in_a_callback(cache, Key(key.0 + step), &removals);
            }
        });
    if let Some((sharing, client)) = service.sharing.as_ref().zip(client) {
        let name = service.data.name(Key(if rows.is_some() { PAGES } else { 0 }));
        builder = builder.shared(sharing.shared(name, client.clone()));
    }
    let loader = Arc::clone(loader);
    let cache = match settings.max_batch_size {
        Some(_) => builder.build_batched_with_context(move |keys, context| {
            Arc::clone(&loader).load(keys, context, rows.clone())
        }),
        None => builder.build_with_context(move |key, context| {
            Arc::clone(&loader).load_one(key, context, rows.clone())
        }),
    };
    cache.expect("the settings that are drawn are valid")
}

/// A callback that only reads may hold a lock of its own, so no other may begin inside it.
fn read_in_a_callback(cache: &Cache, key: Key, recorder: &Recorder) {
    if IS_IN_ON_REMOVAL.replace(true) {
        let mut call = recorder.begin_call(&Operation::GetIfPresent(key), true);
        call.outcome = Outcome::Failed("on_removal began inside on_removal".to_owned());
    } else {
        cache.get_if_present(&key);
        IS_IN_ON_REMOVAL.set(false);
    }
}
