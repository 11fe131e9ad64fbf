//! A process's loaders. A row's version is the time of its load, as if every row changed all the
//! time, so every write has something to invalidate.

use std::future::pending;
use std::sync::{Arc, Mutex};

use futures_util::future::try_join_all;
use larder::{Error, Load};
use larder_checker::{Ending, Key, Operation, Outcome, ProcessId, Row, Time};
use tokio::time::sleep;

use super::recorder::Recorder;
use super::{Cache, Value};
use crate::clock::now;
use crate::dice::Dice;
use crate::service::{PAGES, Service, TtlBy};

#[derive(Debug)]
pub(crate) struct OriginFailed;

type Context = Load<Key, Value, OriginFailed>;

pub(super) struct Loader {
    pub(super) service: Arc<Service>,
    pub(super) process: ProcessId,
    pub(super) recorder: Recorder,
    pub(super) dice: Mutex<Dice>,
}

impl Loader {
    pub(super) fn roll<T>(&self, roll: impl FnOnce(&mut Dice) -> T) -> T {
        roll(&mut self.dice.lock().expect("a run ends with its first panic"))
    }

    /// Pages are made from the entries of `rows`, or else of the cache that is loading.
    pub(super) async fn load(
        self: Arc<Self>,
        keys: Vec<Key>,
        context: Context,
        rows: Option<Cache>,
    ) -> Result<Vec<(Key, Value)>, OriginFailed> {
        let mut load = self.recorder.begin_load(&keys, Ending::Dropped);
        let (version, rows) = (load.began, rows.as_ref().unwrap_or(context.cache()));
        let bases = async {
            if keys.iter().any(|key| key.0 < PAGES) {
                self.ask_the_origin().await?;
            }
            try_join_all(keys.iter().map(|&key| self.basis(key, version, rows))).await
        };
        let bases = bases.await;
        load.ending = if bases.is_ok() { Ending::Value } else { Ending::Error };
        self.service.settings.ttl_by(TtlBy::Writer).inspect(|&ttl| context.set_ttl(ttl));
        // Naming a tag only now is the order in which a write can be lost.
        let values = keys.iter().zip(bases?).map(|(&key, basis)| {
            self.service.data.tag(key).inspect(|tag| context.for_key(&key).tag(tag.name()));
            if !self.service.data.is_kept(key) {
                context.for_key(&key).do_not_store();
            }
            (key, self.value(key, version, basis, false))
        });
        Ok(values.collect())
    }

    pub(super) async fn load_one(
        self: Arc<Self>,
        key: Key,
        context: Context,
        rows: Option<Cache>,
    ) -> Result<Value, OriginFailed> {
        Ok(self.load(vec![key], context, rows).await?.remove(0).1)
    }

    /// For a caller that runs the loader itself.
    pub(super) async fn load_in_caller(&self, key: Key) -> Result<Value, OriginFailed> {
        let mut load = self.recorder.begin_load(&[key], Ending::CutShort);
        let answer = self.ask_the_origin().await;
        load.ending = if answer.is_ok() { Ending::Value } else { Ending::Error };
        answer.map(|()| self.value(key, load.began, load.began, false))
    }

    pub(super) fn value(&self, key: Key, version: Time, basis: Time, inserted: bool) -> Value {
        let row = Row { key, version, basis, made: now(), maker: self.process, inserted };
        Value::new(row, self.service.data.bytes)
    }

    async fn basis(&self, key: Key, version: Time, rows: &Cache) -> Result<Time, OriginFailed> {
        let Some(source) = key.0.checked_sub(PAGES).map(Key) else { return Ok(version) };
        let mut call = self.recorder.begin_call(&Operation::Get(source), true);
        let row = rows.get(&source).await.map(Value::row);
        call.outcome = outcome(row.clone().map(|row| vec![row]));
        row.map(|row| if row.inserted { version } else { row.version }).map_err(|_| OriginFailed)
    }

    async fn ask_the_origin(&self) -> Result<(), OriginFailed> {
        let origin = self.service.origin;
        let (haste, luck) = self.roll(|dice| (dice.fraction(), dice.fraction()));
        if luck < origin.hangs {
            pending::<()>().await;
        }
        if !origin.load_time.is_zero() {
            sleep(origin.load_time.mul_f64(1.0 - origin.spread * haste)).await;
        }
        if luck < origin.fails { Err(OriginFailed) } else { Ok(()) }
    }
}

pub(super) fn outcome(result: Result<Vec<Row>, Error<OriginFailed>>) -> Outcome {
    match result {
        Ok(rows) => Outcome::Done(rows),
        Err(Error::Load(_)) => Outcome::OriginFailed,
        Err(Error::Store(_)) => Outcome::StoreFailed,
        Err(Error::Timeout { .. } | Error::LeaseTimeout { .. }) => Outcome::TimedOut,
        Err(Error::Abandoned { .. }) => Outcome::Abandoned,
        Err(error) => Outcome::Failed(format!("{error:?}")),
    }
}
