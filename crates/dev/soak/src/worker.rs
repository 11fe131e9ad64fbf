//! A process whose callers use one cache at random, and record what it does.
//!
//! At each flush it prints how many calls have ended since the last. Its orders are `burst` and
//! `finish`.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail};
use larder::{Cache, Error, InsertOptions, Shared, Update};
use larder_checker::{Key, Operation, Outcome, ProcessId, Row, Time};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tokio::runtime::Handle;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::sleep;

use crate::origin::{Origin, OriginFailed};
use crate::parent;
use crate::plan::Sabotage;
use crate::recorder::Recorder;
use crate::workload::{
    LEASE_TTL, LONG_TTL, POLL_EVERY, STALE_FOR, STORE_TIMEOUT, TRUST_IN_OUTAGE, keys_of_a_burst,
    random_operation, tag_of, ttl_of,
};

const FLUSH_EVERY: Duration = Duration::from_millis(100);

pub(crate) struct Assignment {
    pub(crate) process: ProcessId,
    pub(crate) seed: u64,
    pub(crate) history: PathBuf,
    pub(crate) always_asks: bool,
    pub(crate) trusts_in_outage: bool,
    pub(crate) callers: usize,
    pub(crate) sabotage: Option<Sabotage>,
}

struct Worker {
    assignment: Assignment,
    cache: Cache<Key, Row, OriginFailed>,
    origin: Arc<Origin>,
    recorder: Arc<Recorder>,
    is_finishing: AtomicBool,
}

pub(crate) async fn work(shared: Shared, assignment: Assignment) -> Result<()> {
    let mut orders = parent::orders()?;
    let mut file = File::options().append(true).open(&assignment.history)?;
    let mut seeds = SmallRng::seed_from_u64(assignment.seed);
    let worker = Arc::new(Worker::new(shared, assignment, seeds.random())?);
    let recorder = Arc::clone(&worker.recorder);
    tokio::spawn(async move { recorder.watch_for_stalls().await });
    let mut callers = JoinSet::new();
    for _ in 0..worker.assignment.callers {
        callers.spawn(Arc::clone(&worker).keep_calling(seeds.random()));
    }
    // So that the memory which a burst needs is part of the warm-up.
    worker.burst(&mut callers, &mut seeds);
    while !callers.is_empty() {
        // This is not one of the runtime's threads, so a cache that wedges those is still recorded.
        std::thread::sleep(FLUSH_EVERY);
        while let Ok(order) = orders.try_recv() {
            match order.as_str() {
                "burst" => worker.burst(&mut callers, &mut seeds),
                "finish" => worker.is_finishing.store(true, Relaxed),
                _ => bail!("{order:?} is not an order"),
            }
        }
        while callers.try_join_next().transpose()?.is_some() {}
        worker.recorder.note_memory();
        println!("{}", worker.recorder.flush(&mut file)?);
    }
    Ok(())
}

impl Worker {
    fn new(shared: Shared, assignment: Assignment, origin_seed: u64) -> Result<Self> {
        let mut shared =
            shared.lease_ttl(LEASE_TTL).store_timeout(STORE_TIMEOUT).poll_every(POLL_EVERY);
        if assignment.always_asks {
            shared = shared.local_ttl(Duration::ZERO);
        }
        if assignment.trusts_in_outage {
            shared = shared.trust_in_outage(TRUST_IN_OUTAGE);
        }
        let recorder = Arc::new(Recorder::default());
        let origin = Arc::new(Origin::new(assignment.process, origin_seed, Arc::clone(&recorder)));
        let loader = Arc::clone(&origin);
        let store_errors = Arc::clone(&recorder);
        let cache = Cache::stale_while_revalidate()
            .ttl(LONG_TTL)
            .stale_for(STALE_FOR)
            .shared(shared)
            .on_background_error(move |key, error| {
                if let Error::Store(error) = error {
                    store_errors.note_store_error(*key, error.to_string());
                }
            })
            .build_batched_with_context(move |keys, load| {
                let origin = Arc::clone(&loader);
                async move { origin.load(keys, load).await }
            })?;
        Ok(Self { assignment, cache, origin, recorder, is_finishing: AtomicBool::new(false) })
    }

    async fn keep_calling(self: Arc<Self>, seed: u64) {
        let mut rng = SmallRng::seed_from_u64(seed);
        while !self.is_finishing.load(Relaxed) {
            self.record(random_operation(&mut rng)).await;
            sleep(Duration::from_millis(rng.random_range(0..30))).await;
        }
    }

    fn burst(self: &Arc<Self>, callers: &mut JoinSet<()>, rng: &mut SmallRng) {
        let mut keys: Vec<_> = keys_of_a_burst().collect();
        keys.shuffle(rng);
        for key in keys {
            let worker = Arc::clone(self);
            callers.spawn(async move { worker.record(Operation::Get(key)).await });
        }
    }

    async fn record(&self, operation: Operation) {
        let (number, began) = self.recorder.begin(operation.clone());
        let outcome = match self.call(operation, began).await {
            Ok(rows) => Outcome::Done(rows),
            Err(Error::Load(_)) => Outcome::OriginFailed,
            Err(Error::Store(_)) => Outcome::StoreFailed,
            Err(error) => Outcome::Failed(format!("{error:?}")),
        };
        self.recorder.end(number, outcome);
    }

    async fn get_on_a_thread(&self, key: Key) -> Result<Row, Error<OriginFailed>> {
        let (cache, origin, runtime) =
            (self.cache.clone(), Arc::clone(&self.origin), Handle::current());
        let get = move || cache.get_blocking(&key, || runtime.block_on(origin.load_one(key)));
        spawn_blocking(get).await.expect("a read does not panic")
    }

    async fn call(
        &self,
        operation: Operation,
        began: Time,
    ) -> Result<Vec<Row>, Error<OriginFailed>> {
        let (cache, sabotage) = (&self.cache, self.assignment.sabotage);
        let written = match operation {
            Operation::Get(key) if sabotage == Some(Sabotage::Loads) && key.0.is_multiple_of(4) => {
                let _ = self.origin.load_one(key).await;
                return Ok(vec![cache.get(&key).await?]);
            }
            Operation::Get(key) => return Ok(vec![cache.get(&key).await?]),
            Operation::GetScoped(key) => {
                return Ok(vec![cache.get_scoped(&key, self.origin.load_one(key)).await?]);
            }
            Operation::GetBlocking(key) => return Ok(vec![self.get_on_a_thread(key).await?]),
            Operation::GetIfPresent(key) => return Ok(Vec::from_iter(cache.get_if_present(&key))),
            Operation::GetIfStored(key) => {
                return cache.get_if_stored(&key).await.map(Vec::from_iter).map_err(Error::Store);
            }
            Operation::UpdateLocal(key) => {
                let remove = |row: Option<&Row>| row.map_or(Update::Keep, |_| Update::Remove);
                return Ok(Vec::from_iter(cache.update_local(key, remove)));
            }
            Operation::Refresh(key) => return Ok(vec![cache.refresh(&key).await?]),
            Operation::GetMany(keys) => {
                let rows = cache.get_many(keys.iter().copied()).await?;
                return Ok(keys.iter().filter_map(|key| rows.get(key).copied()).collect());
            }
            Operation::Invalidate(key) if sabotage == Some(Sabotage::Writes) => {
                cache.invalidate_local(&key);
                Ok(())
            }
            Operation::Invalidate(key) => cache.invalidate(&key).await.map(drop),
            Operation::Insert(key) => {
                let maker = self.assignment.process;
                let row =
                    Row { key, version: began, basis: began, made: began, maker, inserted: true };
                let mut options = InsertOptions::new().ttl(ttl_of(key));
                if let Some(tag) = tag_of(key) {
                    options = options.tag(tag.name());
                }
                cache.insert_with(key, row, options).await
            }
            Operation::InvalidateTag(tag) => cache.invalidate_tag(tag.name()).await,
            Operation::Clear => cache.clear().await,
        };
        written.map(|()| Vec::new()).map_err(Error::Store)
    }
}
