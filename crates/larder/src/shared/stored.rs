//! Reading a value from the store, with no lease and no load.

use std::future::pending;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use larder_freshness::State;
use larder_link::Found;
use larder_lock::SingleFlight;
use larder_store::{StoreError, StoreErrorKind};

use super::check::read;
use super::remote::Remote;
use crate::bounds::{Key, LoadError, Value};
use crate::runtime::{race, sleep, timeout};

type Answer<V> = Result<Option<V>, StoreError>;

/// A key has one call under way, and those who come meanwhile share the next. So each gets an answer
/// from after it came, and a large value crosses the network once for all of them.
pub(super) struct StoredReads<K, V> {
    /// Each ends with its place in that order.
    running: SingleFlight<K, (u64, Answer<V>)>,
    /// Orders callers and calls.
    next: AtomicU64,
}

impl<K: Key, V: Value> StoredReads<K, V> {
    pub(super) fn new() -> Self {
        Self { running: SingleFlight::new(), next: AtomicU64::new(0) }
    }

    pub(super) async fn read<E: LoadError>(
        &self,
        remote: &Remote<K, V, E>,
        key: &K,
        longest: Duration,
    ) -> Answer<V> {
        let came = self.next.fetch_add(1, SeqCst);
        loop {
            let is_asking = AtomicBool::new(false);
            let sharing = self.running.run(key.clone(), async {
                is_asking.store(true, SeqCst);
                (self.next.fetch_add(1, SeqCst), ask(remote, key, longest).await)
            });
            // The reader that makes the call may cease to be polled.
            let stalled = async {
                sleep(remote.link.store_timeout().saturating_mul(2)).await;
                if is_asking.load(SeqCst) {
                    pending::<()>().await;
                }
            };
            match race(pin!(sharing), pin!(stalled)).await {
                Ok((began, answer)) if began > came => return answer,
                Ok(_) => {}
                Err(()) => break,
            }
        }
        self.running.forget(key);
        Box::pin(ask(remote, key, longest)).await
    }
}

/// The key's value in the store, if it is fresh or stale, of which this process keeps a copy.
async fn ask<K: Key, V: Value, E: LoadError>(
    remote: &Remote<K, V, E>,
    key: &K,
    longest: Duration,
) -> Answer<V> {
    let (table, entries, name) = (&remote.table, remote.table.entries(), remote.name(key)?);
    let (writes, changes) = (table.watch(), table.watch_changes(key));
    let (listening, trust) = (remote.listen_for(key, Some(&name)), remote.trust_for().await);
    let queued =
        || StoreError::new(StoreErrorKind::Timeout, "the read did not get its turn in time");
    let held = remote.held_version(key).and_then(|it| Some((it, remote.held_value(key, it)?)));
    let reply = read(remote, &name, held.as_ref().map(|(version, _)| *version));
    let Found { entry, sent, .. } = match timeout(longest, reply).await {
        Some(Ok(found)) => found,
        Some(Err(_)) if remote.trusted_in_outage(key).is_some() => {
            return Ok(entries
                .read_if(key, |it| it.state() != State::Expired)
                .map(|(value, _)| value));
        }
        failed => return Err(failed.and_then(Result::err).unwrap_or_else(queued)),
    };
    remote.drop_outdated_copy(key, entry.as_ref().map(|it| it.version), sent);
    let Some(entry) = entry else { return Ok(None) };
    let copy = listening.copy(Some(entry.version), trust.from(sent));
    let held = held.filter(|(version, _)| *version == entry.version).map(|(_, value)| value);
    let (value, terms) = match remote.decode(key, (&entry, held), (copy, sent), &writes) {
        Ok((Some(value), terms)) => (value, terms),
        Ok((None, _)) => return Ok(None),
        Err(error) => {
            remote.report(key, error);
            return Ok(None);
        }
    };
    let (life, lifetimes, now) = (terms.life, entries.lifetimes(), remote.now());
    let is_expired = lifetimes.policy(life.ttl).state(now.since(life.born)) == State::Expired;
    if is_expired || now >= lifetimes.deadlines(life).limit {
        return Ok(None);
    }
    table.copy_unless_changed(key, value.clone(), terms, &changes);
    Ok(Some(value))
}
