//! The origin. A row's version is the host's clock, as if every row changed all the time. So every
//! write has something to invalidate, and the processes need no database to agree on versions.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use larder::Load;
use larder_checker::{Ending, Key, ProcessId, Row, Time};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::history::now;
use crate::recorder::Recorder;
use crate::workload::{LEASE_TTL, tag_of, ttl_of};

#[derive(Debug)]
pub(crate) struct OriginFailed;

pub(crate) struct Origin {
    process: ProcessId,
    rng: Mutex<SmallRng>,
    recorder: Arc<Recorder>,
}

impl Origin {
    pub(crate) fn new(process: ProcessId, seed: u64, recorder: Arc<Recorder>) -> Self {
        Self { process, rng: Mutex::new(SmallRng::seed_from_u64(seed)), recorder }
    }

    /// The cache's loader.
    pub(crate) async fn load(
        &self,
        keys: Vec<Key>,
        load: Load<Key, Row, OriginFailed>,
    ) -> Result<Vec<(Key, Row)>, OriginFailed> {
        let version = self.read(keys.clone()).await?;
        for key in &keys {
            let load = load.for_key(key);
            load.set_ttl(ttl_of(*key));
            if let Some(tag) = tag_of(*key) {
                load.tag(tag.name());
            }
        }
        Ok(keys.into_iter().map(|key| (key, self.row(key, version))).collect())
    }

    /// For a caller that brings its own loader.
    pub(crate) async fn load_one(&self, key: Key) -> Result<Row, OriginFailed> {
        Ok(self.row(key, self.read(vec![key]).await?))
    }

    /// Reads first and waits afterwards, which is the order in which a write can be lost.
    async fn read(&self, keys: Vec<Key>) -> Result<Time, OriginFailed> {
        let ((number, version), (delay, fails)) =
            (self.recorder.begin_load(keys), self.delay_and_failure());
        tokio::time::sleep(delay).await;
        self.recorder.end_load(number, if fails { Ending::Error } else { Ending::Value });
        if fails { Err(OriginFailed) } else { Ok(version) }
    }

    fn row(&self, key: Key, version: Time) -> Row {
        Row { key, version, basis: version, made: now(), maker: self.process, inserted: false }
    }

    fn delay_and_failure(&self) -> (Duration, bool) {
        let mut rng = self.rng.lock().unwrap_or_else(PoisonError::into_inner);
        let delay = match rng.random_range(0..1_000) {
            0 => LEASE_TTL.mul_f64(1.5),
            1..30 => Duration::from_millis(rng.random_range(20..150)),
            _ => Duration::from_millis(rng.random_range(0..4)),
        };
        (delay, rng.random_ratio(1, 50))
    }
}
