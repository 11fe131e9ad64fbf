//! Reads of the store that take no lease and load nothing.

use std::time::Duration;

use larder_clock::Tick;
use larder_freshness::State;
use larder_link::Found;
use larder_lock::SingleFlight;
use larder_store::{Claim, Read, StoreError, StoreErrorKind, Version};

use super::remote::Remote;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::nesting::{Epoch, Errand};
use crate::runtime::{self, timeout};

/// Asks the store whether copies are still good. Readers of one copy share a call.
pub(super) struct Checks<K> {
    /// Each ends with the tick until which a read that begins can use the copy, if it is good.
    running: SingleFlight<(K, Option<Version>), Option<Tick>>,
}

impl<K: Key> Checks<K> {
    pub(super) fn new() -> Self {
        Self { running: SingleFlight::new() }
    }

    /// Those who came too late to take one call's word share the next.
    pub(super) async fn check<V: Value, E: LoadError>(
        &self,
        remote: &Remote<K, V, E>,
        key: &K,
        copy: LocalCopy,
    ) -> bool {
        // A call that is under way may be from before the lease of the loader that reads.
        let began =
            if Errand::is_leased_after(Epoch::default()) { Tick::NEVER } else { remote.now() };
        let id = (key.clone(), copy.version());
        if (id.1.is_none() && !remote.copies.trusts_in_outage()) || !runtime::is_available() {
            return false;
        }
        for is_last in [false, true] {
            let mut has_asked = false;
            let sharing = self.running.run(id.clone(), async {
                has_asked = true;
                ask_about(remote, key, copy).await
            });
            // The reader that makes the call may cease to be polled.
            match timeout(remote.link.store_timeout().saturating_mul(2), sharing).await {
                Some(Some(good_until)) if began >= good_until && !has_asked && !is_last => {}
                Some(good_until) => return good_until.is_some(),
                None => _ = self.running.forget(&id),
            }
        }
        false
    }
}

async fn ask_about<K: Key, V: Value, E: LoadError>(
    remote: &Remote<K, V, E>,
    key: &K,
    copy: LocalCopy,
) -> Option<Tick> {
    let (name, trust) = (remote.format.key(key).ok()?, remote.trust_for().await);
    match read(remote, &name, copy.version()).await {
        Ok(Found { entry, sent, .. }) => {
            let version = copy.version()?;
            if entry.is_none_or(|entry| entry.version != version) {
                remote.table.invalidate_version(key, version);
                return None;
            }
            remote.table.entries().renew_copy(key, copy.with_trust(trust.from(sent)));
            Some(trust.unheard().from(sent).until)
        }
        Err(error) => {
            let excused = remote.trusted_in_outage(key);
            remote.report(key, error);
            excused.map(|(_, until)| until)
        }
    }
}

/// The key's value in the store, if it is fresh or stale, of which this process keeps a copy.
pub(super) async fn read_stored<K: Key, V: Value, E: LoadError>(
    remote: &Remote<K, V, E>,
    key: &K,
    longest: Duration,
) -> Result<Option<V>, StoreError> {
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

async fn read<K: Key, V: Value, E: LoadError>(
    remote: &Remote<K, V, E>,
    name: &[u8],
    held: Option<Version>,
) -> Result<Found, StoreError> {
    let mut replies = remote.link.get(&[Read::new(name, Claim::Never).holding(held)]).await;
    let reply = replies.pop().expect("each read has a result");
    // With no claim to refuse, that error says that the store's entry is not to be read.
    reply
        .and_then(|found| found.lease.as_ref().err().cloned().map_or(Ok(found), Err))
        .inspect_err(|_| remote.count_error())
}
