//! Asking the store whether a copy is still good.

use larder_clock::Tick;
use larder_link::Found;
use larder_lock::SingleFlight;
use larder_store::{Claim, Read, StoreError, Version};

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

pub(super) async fn read<K: Key, V: Value, E: LoadError>(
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
