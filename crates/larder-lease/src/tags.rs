use std::time::Duration;

use larder_random::{HashMap, HashSet};
use larder_slot::{SlotEntry, tag_record};
use larder_store::{Namespace, Record, StoreError};

use crate::dispatch::run_each;
use crate::keys;
use crate::op::{Op, Payload};
use crate::server::{ATTEMPTS, Server, afresh, contended};

/// How much longer than its entry a tag record is kept, since the entry is written after it.
const MARGIN: Duration = Duration::from_secs(1);

/// For each tag, its record's nonce if it has a record, or why that is not known.
pub(crate) struct Nonces(HashMap<String, Result<Option<u64>, StoreError>>);

impl Nonces {
    /// Reads the records of `tags`, in one round trip.
    pub(crate) async fn read(
        server: &impl Server,
        namespace: &Namespace,
        tags: HashSet<&String>,
    ) -> Self {
        let keys: Vec<_> = tags.iter().map(|tag| keys::tag(namespace, tag)).collect();
        let ops = keys.iter().map(|key| Op::Get(key)).collect();
        let nonces = run_each(server, namespace, ops)
            .await
            .into_iter()
            .map(|answer| Ok(answer.item()?.and_then(|item| tag_record::decode(&item.bytes))));
        Self(tags.into_iter().cloned().zip(nonces).collect())
    }

    /// Whether none of the entry's tags has been invalidated.
    pub(crate) fn uphold(&self, entry: &SlotEntry) -> Result<bool, StoreError> {
        for (tag, nonce) in entry.record.tags.iter().zip(&entry.nonces) {
            if self.0.get(tag).cloned().transpose()?.flatten() != Some(*nonce) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Makes each of the record's tags have a tag record that outlasts it, and returns their nonces.
pub(crate) async fn establish(
    server: &impl Server,
    namespace: &Namespace,
    record: &Record,
) -> Result<Vec<u64>, StoreError> {
    if record.tags.is_empty() {
        return Ok(Vec::new());
    }
    afresh(|| try_to_establish(server, namespace, record)).await
}

async fn try_to_establish(
    server: &impl Server,
    namespace: &Namespace,
    record: &Record,
) -> Result<Vec<u64>, StoreError> {
    let ttl = record.keep_for.saturating_add(MARGIN).min(tag_record::LONGEST_LIFE);
    let keys: Vec<_> = record.tags.iter().map(|tag| keys::tag(namespace, tag)).collect();
    for _ in 0..ATTEMPTS {
        let mut nonces: Vec<u64> = keys.iter().map(|_| larder_random::token().get()).collect();
        let offer = |nonce| Payload::unstamped(tag_record::encode(nonce), ttl);
        let ops: Vec<_> = keys
            .iter()
            .zip(&nonces)
            .map(|(key, nonce)| Op::KeepOrAdd(key, offer(*nonce)))
            .collect();
        let answers = run_each(server, namespace, ops).await;
        let mut removals = Vec::new();
        for ((key, nonce), answer) in keys.iter().zip(&mut nonces).zip(answers) {
            let Some(item) = answer.item()? else { continue };
            match tag_record::decode(&item.bytes) {
                Some(found) => *nonce = found,
                None => removals.push(Op::swap(key, &item, None)),
            }
        }
        if removals.is_empty() {
            return Ok(nonces);
        }
        for answer in run_each(server, namespace, removals).await {
            answer.checked()?;
        }
    }
    Err(contended())
}
