//! Loading what the store lacks, and giving it the values.

use std::cell::LazyCell;
use std::convert::Infallible;
use std::future::pending;
use std::mem;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder_clock::Tick;
use larder_link::{HeldLease, Invalidation, Link, Turn, TurnKind};
use larder_store::{PutOutcome, Record, StoreError, StoreErrorKind, Version};

use super::remote::Remote;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::{Listening, LocalCopy, Period};
use crate::error::Error;
use crate::flights::{Flight, Kind, Listener};
use crate::loads::{Job, Labels};
use crate::nesting::Epoch;
use crate::runtime::{race, sleep};
use crate::table::Landing;

/// From this many refusals in a row that no broadcast explains, the store is taken to be losing its
/// leases. Without broadcasts, every write that beats a load looks like one, so it is put to the test.
const REFUSALS_IF_HEARD: u32 = 2;
const REFUSALS_IF_UNHEARD: u32 = 10;

/// A flight that this process is to load.
pub(super) struct ToLoad<K: Key, V, E> {
    pub(super) flight: Flight<K, V, E>,
    /// `None` if the key cannot be encoded.
    pub(super) name: Option<Vec<u8>>,
    pub(super) listening: Listening<K>,
    /// The version that the store had.
    pub(super) found: Option<Version>,
    pub(super) right: Right,
    /// That of the subscription before the store was asked.
    pub(super) period: Period,
    /// Unless other processes have no part in this load.
    pub(super) turn: Option<Turn>,
}

/// By what right a key is loaded.
pub(super) enum Right {
    Lease(HeldLease),
    /// The store has a marker, so each process loads for itself, and keeps that as this copy.
    Marker {
        copy: LocalCopy,
        tags: Vec<String>,
        good_until: Tick,
    },
    /// Beside the holder of the lease, whose loads keep leaving nothing to share.
    Alone,
    /// The store could not be asked, or would not give a lease.
    None(StoreError),
}

impl Right {
    pub(super) fn turn_kind(&self, kind: Kind) -> Option<TurnKind> {
        match self {
            Self::Lease(_) if kind == Kind::Refresh => Some(TurnKind::Refresh),
            Self::Lease(_) => Some(TurnKind::Leased),
            Self::Alone => Some(TurnKind::Alone),
            Self::Marker { .. } | Self::None(_) => None,
        }
    }
}

/// What became of a loaded value in the store.
enum Put {
    /// The store's word, as of this call. With an error, it has a marker or nothing.
    Accepted { copy: LocalCopy, good_until: Tick, error: Option<StoreError> },
    /// A write came first, or the store lost the lease.
    Refused(PutOutcome),
    /// It was not offered.
    Withheld,
    /// The store may still have the old value.
    Failed(StoreError),
}

pub(super) struct Puts {
    lease_ttl: Duration,
    poll_every: Duration,
    refusals_in_a_row: AtomicU32,
}

impl Puts {
    pub(super) fn new(lease_ttl: Duration, poll_every: Duration) -> Self {
        Self { lease_ttl, poll_every, refusals_in_a_row: AtomicU32::new(0) }
    }

    /// Loads the keys in one call, and lands them. Returns the reason if a refresh did not reach the
    /// store.
    pub(super) async fn load<K: Key, V: Value, E: LoadError>(
        &self,
        remote: &Remote<K, V, E>,
        job: &mut Job<K, V, E>,
        mut keys: Vec<ToLoad<K, V, E>>,
    ) -> Option<StoreError> {
        let flights: Vec<_> = keys.iter().map(|key| key.flight.clone()).collect();
        let epoch = LazyCell::new(Epoch::begin);
        // With no lease of its own, a value may still outlast its sources, or go into one that has.
        for key in keys.iter().filter(|key| !matches!(key.right, Right::None(_))) {
            key.flight.state().store.set_leased(*epoch);
        }
        let renewing = self.keep_renewing(remote, &mut keys);
        let Ok(mut returned) = race(pin!(job.load(&flights)), Box::pin(renewing)).await;
        let finish = |key: ToLoad<K, V, E>| {
            let loaded = returned.take(&key.flight, remote.table.entries());
            let has_begun = returned.has_begun;
            async move {
                match loaded {
                    Ok((landing, labels)) => self.land(remote, key, (landing, &labels)).await,
                    Err(error) => fail(remote, key, error, has_begun).await,
                }
            }
        };
        let finishing: Vec<_> = keys.into_iter().map(finish).collect();
        join_all(finishing).await.into_iter().flatten().next()
    }

    /// A lost lease does not stop the load: its callers still need a value, and the put is fenced.
    /// A flight that a write has beaten gives its lease up, since its loader may be waiting for the
    /// next flight, which needs it. One that waited for company does so as soon as it is set aside.
    async fn keep_renewing<K: Key, V: Value, E: LoadError>(
        &self,
        remote: &Remote<K, V, E>,
        keys: &mut [ToLoad<K, V, E>],
    ) -> Infallible {
        let age_of = |key: &ToLoad<K, V, E>| match &key.right {
            Right::Lease(lease) => lease.age(),
            _ => Duration::ZERO,
        };
        // A slow reply or a busy process has already used up some of a lease.
        let mut used = keys.iter().map(age_of).max().unwrap_or_default();
        let only = (keys.len() == 1).then(|| Listener::new(keys[0].flight.clone()));
        let set_aside = async move {
            match only {
                Some(flight) => flight.until(|state| state.is_set_aside.is_set()).await,
                None => pending().await,
            }
        };
        let mut set_aside = pin!(set_aside.fuse());
        loop {
            let pause = sleep((self.lease_ttl / 3).saturating_sub(mem::take(&mut used)));
            let _ = race(set_aside.as_mut(), pause).await;
            let renewals = keys.iter_mut().map(|ToLoad { flight, right, .. }| async move {
                let Right::Lease(lease) = right else { return };
                if !remote.table.is_current(flight) || flight.state().is_beaten() {
                    lease.give_back();
                } else if let Err(error) = lease.renew().await {
                    remote.count_error();
                    remote.report(flight.key(), error);
                }
            });
            join_all(renewals.collect::<Vec<_>>()).await;
        }
    }

    async fn land<K: Key, V: Value, E: LoadError>(
        &self,
        remote: &Remote<K, V, E>,
        key: ToLoad<K, V, E>,
        (mut landing, labels): (Landing<K, V>, &Labels),
    ) -> Option<StoreError> {
        let ToLoad { flight, name, listening, found, right, period, turn } = key;
        let (is_refresh, born) = (flight.state().kind == Kind::Refresh, landing.terms.life.born);
        let put = put(remote, (&flight, &listening), right, &landing, labels).await;
        let if_heard = remote.subscription.trust_if_heard_since(period, remote.now());
        let deadlines = remote.table.entries().lifetimes().deadlines(landing.terms.life);
        let is_fruitless = match put {
            // The others may not look in time to find it fresh.
            Put::Accepted { copy, .. } => {
                copy.version().is_none()
                    || deadlines.due <= remote.now().plus(self.poll_every.saturating_mul(2))
            }
            Put::Refused(_) | Put::Withheld => true,
            Put::Failed(_) => false,
        };
        let (copy, good_until, error) = match put {
            Put::Withheld => (None, Tick::PAST, None),
            Put::Accepted { copy, good_until, error } => {
                self.refusals_in_a_row.store(0, Relaxed);
                (Some(copy), good_until, error)
            }
            // It has lost its lease, perhaps to a refresh that will fail, but has still promised that
            // the value before it is gone. With no version, this reaches the copies that have none.
            Put::Refused(_) if is_refresh => {
                let mut write = remote.link.write(Invalidation::Key(name.unwrap_or_default()));
                let discarded = write.discard(found.unwrap_or(Version(0))).await;
                (None, Tick::PAST, discarded.err().inspect(|_| remote.count_error()))
            }
            Put::Refused(outcome) => {
                let is_explained =
                    || !remote.table.is_current(&flight) || flight.state().is_beaten();
                let error = match turn.as_ref().filter(|_| !is_explained()) {
                    Some(turn) => {
                        self.refusal(&remote.link, turn, outcome, if_heard.is_some()).await
                    }
                    None => None,
                };
                let error = error.filter(|_| !is_explained());
                let trust = if_heard.filter(|_| error.is_some()).map(|trust| trust.from(born));
                let error = error.inspect(|_| remote.count_error());
                (trust.map(|trust| listening.copy(None, trust)), Tick::PAST, error)
            }
            Put::Failed(error) => {
                if let Some(name) = name.filter(|_| is_refresh && !error.took_effect()) {
                    remote.link.owe(Invalidation::Key(name));
                }
                let unheard = remote.subscription.trust_for(remote.now()).unheard();
                let trust = if_heard.filter(|_| !error.is_outage()).unwrap_or(unheard).from(born);
                let copy = listening.copy(None, trust);
                // However long the store or this process has stalled since, the trust counts from
                // the end of the load, for those who joined as for those who come later.
                let excused = remote.copies.trusted_in_outage_until(&copy);
                let good_until = remote.good_until(trust, born).max(excused);
                (Some(copy), good_until.max(just_after(born)), Some(error))
            }
        };
        // An overtaken refresh lands nothing, and a read may have copied the old value meanwhile.
        if is_refresh && !remote.table.is_current(&flight) {
            remote.table.invalidate(flight.key());
        }
        // With no time to live, the limit is the load's last tick, whose reads still share it.
        landing.good_until = good_until.min(deadlines.limit.max(just_after(born)));
        landing.is_to_be_kept &= copy.is_some();
        landing.terms.copy = copy.map(|copy| remote.tagged(copy, &labels.tags));
        let (unshared, to_report) = if is_refresh { (error, None) } else { (None, error) };
        to_report.into_iter().for_each(|error| remote.report(flight.key(), error));
        turn.into_iter().for_each(if is_fruitless { Turn::left_nothing } else { Turn::shared });
        remote.table.land(&flight, &mut landing);
        unshared
    }

    /// What to report of a refusal that no write is known to have caused.
    async fn refusal(
        &self,
        link: &Link,
        turn: &Turn,
        outcome: PutOutcome,
        is_heard: bool,
    ) -> Option<StoreError> {
        let enough = if is_heard { REFUSALS_IF_HEARD } else { REFUSALS_IF_UNHEARD };
        let cause = if outcome == PutOutcome::Invalidated {
            return None;
        } else if outcome == PutOutcome::TagsUnknown {
            "too many tags were invalidated during the load to tell whether its own were among them"
        } else if self.refusals_in_a_row.fetch_add(1, Relaxed).saturating_add(1) >= enough {
            if turn.was_displaced().await || !is_heard && !link.loses_leases().await {
                self.refusals_in_a_row.store(0, Relaxed);
                return None;
            }
            "loaded values keep being refused; it may be full and evicting leases, which more \
             memory, or on Redis the eviction policy `volatile-lru`, would stop"
        } else {
            return None;
        };
        Some(StoreError::new(StoreErrorKind::Rejected, cause))
    }
}

async fn put<K: Key, V: Value, E: LoadError>(
    remote: &Remote<K, V, E>,
    (flight, listening): (&Flight<K, V, E>, &Listening<K>),
    right: Right,
    landing: &Landing<K, V>,
    labels: &Labels,
) -> Put {
    let mut lease = match right {
        Right::Lease(lease) => lease,
        Right::Alone => return Put::Withheld,
        Right::None(error) => return Put::Failed(error),
        // The marker's version says nothing of a tag that it does not have.
        Right::Marker { copy, tags, good_until } => {
            let is_covered = labels.tags.iter().all(|tag| tags.contains(tag));
            let copy = if is_covered { copy } else { copy.without_version() };
            return Put::Accepted { copy, good_until, error: None };
        }
    };
    lease.ready().await;
    // A put that is accepted vouches for all the time before it.
    let sent = remote.now();
    let trust = remote.subscription.trust_for(sent).from(sent);
    let value =
        landing.value.as_ref().filter(|_| landing.is_to_be_kept && !flight.state().is_beaten());
    let encoded = value.map(|value| remote.encode(value, landing.terms.life, labels));
    // With its tags, since its acceptance vouches for the value to those who joined late.
    let removal = Record::new(Vec::new(), labels.tags.clone(), Duration::ZERO, Duration::ZERO);
    let record = encoded.as_ref().map_or(&removal, |encoded| &encoded.record);

    let outcome = match lease.put(record, flight.state().kind == Kind::Refresh).await {
        Ok(outcome) => outcome,
        Err(error) => {
            remote.count_error();
            return Put::Failed(error);
        }
    };
    let stored = match encoded {
        Some(encoded) => remote.stored(encoded, outcome),
        None => matches!(outcome, PutOutcome::Stored(_)).then_some((None, None)),
    };
    stored.map_or(Put::Refused(outcome), |(version, error)| Put::Accepted {
        copy: listening.copy(version, trust),
        good_until: remote.good_until(trust, sent),
        error,
    })
}

/// The lease goes back first, so that whoever gets the error can load again at once.
async fn fail<K: Key, V: Value, E: LoadError>(
    remote: &Remote<K, V, E>,
    ToLoad { flight, listening, right, turn, .. }: ToLoad<K, V, E>,
    error: Error<E>,
    has_begun: bool,
) -> Option<StoreError> {
    turn.into_iter().for_each(if has_begun { drop } else { Turn::forgo });
    let (now, subscription) = (remote.now(), &remote.subscription);
    let (trust, store_error) = match right {
        Right::Lease(lease) => {
            let trust = subscription.trust_for(now);
            (trust, lease.release().await.err().inspect(|_| remote.count_error()))
        }
        Right::Marker { .. } | Right::Alone => (subscription.trust_for(now), None),
        Right::None(error) => (subscription.trust_for(now).unheard(), Some(error)),
    };
    store_error.into_iter().for_each(|error| remote.report(flight.key(), error));
    match has_begun {
        true => remote.table.fail_load(&flight, error, Some(listening.copy(None, trust.from(now)))),
        false => remote.table.fail(&flight, error),
    }
    None
}

fn just_after(tick: Tick) -> Tick {
    tick.plus(Duration::from_nanos(1))
}
