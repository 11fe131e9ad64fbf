//! The store in terms of one cache's keys and values. Fetches, checks and writes all go through it.

use std::sync::Arc;
use std::time::Duration;

use larder_clock::Tick;
use larder_codec::{Format, StoredLife};
use larder_health::Servers;
use larder_link::{Link, Turns};
use larder_store::{Entry, Part, PutOutcome, Record, StoreError, StoreErrorKind, Version};

use super::subscription::{Subscription, TrustFor};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::{Copies, Listening, LocalCopy, NameHash, Place, Trust};
use crate::entries::{Life, Standing, Terms, Watch};
use crate::error::Error;
use crate::loads::Labels;
use crate::nesting::Epoch;
use crate::observe::{Count, Counters};
use crate::table::Table;

pub(super) struct Remote<K, V, E> {
    pub(super) link: Link,
    pub(super) turns: Turns,
    pub(super) subscription: Subscription<K>,
    pub(super) copies: Arc<Copies<K>>,
    pub(super) table: Arc<Table<K, V, E>>,
    pub(super) format: Box<dyn Format<K, V>>,
    pub(super) counters: Counters,
}

/// A value as it goes to the store.
pub(super) struct Encoded {
    pub(super) record: Record,
    /// Why the record has a marker in place of the value.
    error: Option<StoreError>,
}

impl<K: Key, V: Value, E: LoadError> Remote<K, V, E> {
    pub(super) fn now(&self) -> Tick {
        self.table.entries().now()
    }

    pub(super) fn count_error(&self) {
        self.counters.count(Count::StoreErrors);
    }

    pub(super) fn report(&self, key: &K, error: StoreError) {
        self.table.reporter().report(key, &Error::Store(error));
    }

    /// The key as the store knows it.
    pub(super) fn name(&self, key: &K) -> Result<Vec<u8>, StoreError> {
        self.format.key(key).inspect_err(|_| self.count_error())
    }

    pub(super) fn listen_for(&self, key: &K, name: Option<&[u8]>) -> Listening<K> {
        self.copies.listen_for(key, self.place_of(name))
    }

    fn place_of(&self, name: Option<&[u8]>) -> Place {
        let hash = name.map_or(NameHash::NONE, |name| self.copies.hash(name));
        Place { name: hash, servers: self.servers_of([name.map_or(Part::Name, Part::Key)]) }
    }

    /// The same copy, for a value with these tags.
    pub(super) fn tagged(&self, copy: LocalCopy, tags: &[String]) -> LocalCopy {
        copy.needing(self.servers_of(tags.iter().map(|tag| Part::Tag(tag))))
    }

    /// Only `trust_in_outage` asks which servers a copy needs.
    fn servers_of<'a>(&self, parts: impl IntoIterator<Item = Part<'a>>) -> Servers {
        let parts = parts.into_iter().filter(|_| self.copies.trusts_in_outage());
        parts.fold(Servers::NONE, |servers, part| servers | self.link.servers_of(part))
    }

    /// How long to trust what the store says next.
    pub(super) async fn trust_for(&self) -> TrustFor {
        self.subscription.first_try(self.link.store_timeout() / 2).await;
        self.subscription.trust_for(self.now())
    }

    /// Until when a read can begin and still take a copy that a call `sent` then has vouched for.
    pub(super) fn good_until(&self, trust: Trust, sent: Tick) -> Tick {
        let trusted_until = self.copies.trusted_until(&LocalCopy::new(Place::NOWHERE, None, trust));
        self.subscription.good_until(trusted_until, trust, sent)
    }

    /// For a value that is new now and stays in this process.
    pub(super) fn local_copy(&self, key: Option<&K>) -> LocalCopy {
        let (name, now) = (key.and_then(|key| self.format.key(key).ok()), self.now());
        let trust = self.subscription.trust_for(now).from(now);
        // What a caller has put here on purpose is not the store's to vouch for.
        let as_of = if key.is_some() { Epoch::NEVER } else { trust.as_of };
        LocalCopy::new(self.place_of(name.as_deref()), None, Trust { as_of, ..trust })
    }

    /// Removes a copy that was due for checking when the store was asked, and that is not the
    /// version `found` there, so that no outage revives it.
    pub(super) fn drop_outdated_copy(&self, key: &K, found: Option<Version>, sent: Tick) {
        if self.copies.trusts_in_outage() {
            self.table.drop_copy(key, |copy| {
                self.copies.trusted_until(copy) <= sent
                    && (found.is_none() || copy.version() != found)
            });
        }
    }

    /// Whether the key has a copy that the store is known to be unable to vouch for.
    pub(super) fn is_in_outage(&self, key: &K) -> bool {
        let copy = self.table.entries().inspect(key, |_, it| it.copy).flatten();
        self.copies.trusts_in_outage() && copy.is_some_and(|copy| self.copies.is_in_outage(&copy))
    }

    /// The key's entry, if `trust_in_outage` allows it while the store cannot vouch for it, and
    /// until when.
    pub(super) fn trusted_in_outage(&self, key: &K) -> Option<(Standing, Tick)> {
        let standing = self.table.entries().inspect(key, |_, it| it);
        let standing = standing.filter(|_| self.copies.trusts_in_outage())?;
        let until = self.copies.trusted_in_outage_until(standing.copy.as_ref()?);
        (self.now() < until).then_some((standing, until))
    }

    /// A value that cannot be encoded, or is too large for the store, leaves a marker there. That has
    /// a version, by which each process can tell that its own value is still good.
    pub(super) fn encode(&self, value: &V, life: Life, labels: &Labels) -> Encoded {
        let (now, deadlines) = (self.now(), self.table.entries().lifetimes().deadlines(life));
        let life =
            StoredLife { age: now.since(life.born), ttl: life.ttl, is_own: labels.ttl.is_some() };
        let until = |tick: Tick| if tick.is_never() { Duration::MAX } else { tick.since(now) };
        let record = |data| {
            Record::new(data, labels.tags.clone(), until(deadlines.due), until(deadlines.limit))
        };
        match self.format.seal(value, life) {
            Ok(data) => Encoded {
                record: record(data).with_substitute(self.format.marker(life)),
                error: None,
            },
            Err(error) => Encoded { record: record(self.format.marker(life)), error: Some(error) },
        }
    }

    /// The version that a put gave the key, and why the store does not have the value itself.
    /// `None` if the put was refused.
    pub(super) fn stored(
        &self,
        encoded: Encoded,
        outcome: PutOutcome,
    ) -> Option<(Option<Version>, Option<StoreError>)> {
        let too_large = || {
            let cause = "the value is over the store's size limit; raise that (memcached's -I), \
                compress the value in a codec, or keep bytes in `bytes::Bytes` or `serde_bytes`";
            Some(StoreError::new(StoreErrorKind::TooLarge, cause))
        };
        let (version, error) = match outcome {
            PutOutcome::Stored(version) => (Some(version), encoded.error),
            PutOutcome::Substituted(version) => (Some(version), too_large()),
            PutOutcome::TooLarge => (None, too_large()),
            _ => return None,
        };
        Some((version, error.inspect(|_| self.count_error())))
    }

    /// The version of the key's copy, whose value the store need not send again.
    pub(super) fn held_version(&self, key: &K) -> Option<Version> {
        self.table.entries().inspect(key, |_, it| it.copy?.version()).flatten()
    }

    /// This process's value, if it has one of `version`.
    pub(super) fn held_value(&self, key: &K, version: Version) -> Option<V> {
        let has_it = |it: &Standing| it.copy.is_some_and(|copy| copy.version() == Some(version));
        Some(self.table.entries().read_if(key, has_it)?.0)
    }

    /// The entry's value and terms. For a marker, that is this process's value, if it has one of the
    /// marker's version. With a value that is `held`, only the start of the entry's data is needed.
    ///
    /// The age counts back from when the store was asked, so the trip can only add to it.
    pub(super) fn decode(
        &self,
        key: &K,
        (entry, held): (&Entry, Option<V>),
        (copy, sent): (LocalCopy, Tick),
        watch: &Watch,
    ) -> Result<(Option<V>, Terms<K>), StoreError> {
        let entries = self.table.entries();
        let opened = match held {
            Some(value) => StoredLife::of(&entry.data).map(|life| (Some(value), life)),
            None => self.format.open(&entry.data),
        };
        let (value, stored) = opened.inspect_err(|_| self.count_error())?;
        let value = value.or_else(|| self.held_value(key, entry.version));
        let ttl =
            if stored.is_own { stored.ttl } else { stored.ttl.min(entries.lifetimes().ttl()) };
        let life = Life { born: sent.minus(entry.age).minus(stored.age), ttl };
        let tags = self.table.tags().join_all(&entry.tags, key, Some(watch));
        Ok((value, Terms { tags, copy: Some(self.tagged(copy, &entry.tags)), ..Terms::new(life) }))
    }
}
