//! Writes across the fleet.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use larder_store::{Put, PutOutcome, StoreError, StoreErrorKind};
use tokio::sync::oneshot;

use super::debts::Debt;
use super::fill::too_large_for_the_store;
use super::fleet::{Fleet, enrol};
use crate::engine::{Engine, Fault, Key, Value, Write};
use crate::error::{Error, catch};
use crate::options::InsertOptions;
use crate::runtime;
use crate::stats::Count;
use crate::stored::{LocalCopy, Terms};

/// A write on its way. However it ends, dropping it leaves the store owed an invalidation unless
/// it was reached, and this process without the old value.
struct Writing<K: Key, V: Value, E: Fault> {
    fleet: Arc<Fleet<K, V>>,
    engine: Arc<Engine<K, V, E>>,
    /// What the store is owed so far.
    debt: Option<Debt>,
    /// What to invalidate here afterwards. A read may have fetched the old value while the write
    /// was on its way.
    local: Option<Local<K>>,
}

enum Local<K> {
    Key(K),
    Tag(String),
    All,
}

impl<K: Key, V: Value, E: Fault> Drop for Writing<K, V, E> {
    fn drop(&mut self) {
        self.owe();
        match self.local.take() {
            Some(Local::Key(key)) => _ = self.engine.invalidate(&key),
            Some(Local::Tag(tag)) => self.engine.invalidate_tag(&tag),
            Some(Local::All) => self.engine.clear(),
            None => {}
        }
    }
}

impl<K: Key, V: Value, E: Fault> Writing<K, V, E> {
    fn owe(&mut self) {
        if let Some(debt) = self.debt.take() {
            self.fleet.owe(&self.engine, debt);
        }
    }

    async fn run(mut self, write: Write<K, V>, debt: Debt) -> Result<(), StoreError> {
        let fleet = Arc::clone(&self.fleet);
        let _turn = fleet.take_turn(&debt).await;
        let _slot = fleet.write_slots.acquire().await;
        let result = match (write, &debt) {
            (Write::Insert(key, value, options), Debt::Key(name)) if self.engine.is_enabled() => {
                self.insert(key, name, value, options).await
            }
            (Write::Discard(_, version), Debt::Key(name)) => {
                let discard = fleet.link.store.discard(&fleet.link.namespace, name, version);
                fleet.call(&self.engine, discard).await.inspect(|()| self.debt = None)
            }
            _ => self.reach(fleet.pay(&debt)).await,
        };
        drop(self);
        result
    }

    /// Makes the call that does away with the old value, and so with any earlier debt for it.
    async fn reach<T>(
        &mut self,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let earlier = self.fleet.debts.latest();
        let output = self.fleet.call(&self.engine, call).await?;
        if let Some(debt) = self.debt.take() {
            self.fleet.debts.settle(&debt, earlier);
        }
        Ok(output)
    }

    async fn insert(
        &mut self,
        key: K,
        name: &[u8],
        value: V,
        options: InsertOptions,
    ) -> Result<(), StoreError> {
        let (fleet, engine) = (Arc::clone(&self.fleet), Arc::clone(&self.engine));
        let (link, watch) = (&fleet.link, engine.register.watch());
        let life = engine.config.lifetimes.begin(engine.now(), options.ttl);
        let record = fleet.record(&engine, &value, (life, options.ttl.is_some()), &options.tags);
        let mut credit = fleet.credit();
        let put = self.reach(async {
            fleet.first_try().await;
            credit = fleet.credit();
            match &record {
                Ok(record) => {
                    link.store.put(&link.namespace, name, record, Put::Insert).await.map(Some)
                }
                Err(_) => link.store.delete(&link.namespace, name).await.map(|()| None),
            }
        });
        let version = put.await.and_then(|outcome| match outcome {
            Some(PutOutcome::Stored(version)) => Ok(version),
            _ => Err(record.err().unwrap_or_else(|| {
                engine.count(Count::StoreErrors);
                too_large_for_the_store()
            })),
        });
        let mut trust = credit.counted_from(life.born);
        if self.debt.is_some() {
            trust = credit.if_deaf().counted_from(engine.now());
            self.owe();
        }
        let copy =
            LocalCopy::new(version.as_ref().ok().copied(), trust, Some(enrol(&watch, name, &key)));
        let terms =
            Terms { life, tags: watch.join_tags(&options.tags, &key), copy: Some(Box::new(copy)) };
        if catch::<_, E>(|| engine.insert_on(&key, value, terms, Some(&watch))).is_ok() {
            self.local = None;
        }
        version.map(drop)
    }
}

impl<K: Key, V: Value> Fleet<K, V> {
    pub(super) fn begin_write<E: Fault>(
        self: Arc<Self>,
        engine: &Arc<Engine<K, V, E>>,
        write: Write<K, V>,
    ) -> BoxFuture<'static, Result<(), StoreError>> {
        let (debt, local) = match &write {
            Write::Insert(key, ..) | Write::Invalidate(key) => {
                (self.format.key(key).map(Debt::Key), Some(Local::Key(key.clone())))
            }
            Write::Discard(key, _) => (self.format.key(key).map(Debt::Key), None),
            Write::Tag(tag) => (Ok(Debt::Tag(tag.clone())), Some(Local::Tag(tag.clone()))),
            Write::Clear => (Ok(Debt::Clear), Some(Local::All)),
        };
        let debt = match debt {
            Ok(debt) => debt,
            Err(error) => {
                engine.count(Count::StoreErrors);
                if let Write::Insert(key, value, options) = write {
                    engine.insert(&key, value, &options);
                }
                return Box::pin(std::future::ready(Err(error)));
            }
        };
        let key = write.key().cloned();
        let writing =
            Writing { fleet: self, engine: Arc::clone(engine), debt: Some(debt.clone()), local };
        let (reporter, (done, result)) = (Arc::clone(&engine.config.reporter), oneshot::channel());
        let mut task = Box::pin(async move {
            if let Err(Err(unheard)) = done.send(writing.run(write, debt).await) {
                match key {
                    Some(key) => reporter.report(&key, &Error::Store(unheard)),
                    None => reporter.log(&Error::Store(unheard)),
                }
            }
        });
        // Polled here, it takes its turn in the order of the calls. It outlives the last handle.
        if runtime::is_available() && task.as_mut().now_or_never().is_none() {
            runtime::spawn(task);
        }
        let lost =
            || StoreError::new(StoreErrorKind::Unavailable, "the write has no tokio runtime");
        Box::pin(result.map(move |result| result.unwrap_or_else(|_| Err(lost()))))
    }
}
