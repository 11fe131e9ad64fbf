//! Getting a job's values from the store, or else the right to load them.

use std::mem;
use std::time::Duration;

use larder_clock::Tick;
use larder_freshness::{Decision, State};
use larder_link::{Advice, Found, Look, Turns, Waiter};
use larder_store::{Claim, Read, StoreError, Version};
use tokio::time::Instant;

use super::put::{Puts, Right, ToLoad};
use super::remote::Remote;
use super::subscription::TrustFor;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::Listening;
use crate::entries::{Standing, Terms, Watch, is_hit};
use crate::error::Error;
use crate::flights::{Flight, Kind};
use crate::loads::Job;
use crate::nesting::Epoch;
use crate::reading::Source;
use crate::runtime::sleep;
use crate::table::Landing;

/// A flight that the store has yet to settle.
struct Wanted<K: Key, V, E> {
    flight: Flight<K, V, E>,
    name: Vec<u8>,
    /// From the start, so that a broadcast overtakes the flight.
    listening: Listening<K>,
    claim: Claim,
    waiter: Waiter,
    /// The name of its note, once it has had to wait or if it has to look at the line first.
    note: Option<Vec<u8>>,
    /// The version that the store had when it was last asked.
    found: Option<Version>,
    /// The version whose value it was last told not to send.
    held: Option<Version>,
}

/// What comes of asking the store about one key.
enum Next {
    Landed,
    Load(Right),
    /// Another process is loading it.
    Wait,
    /// The store holds its entry good, but that is of no use here.
    AskAgain,
}

struct Fetch<'r, K, V, E> {
    remote: &'r Remote<K, V, E>,
    kind: Kind,
    /// Begun before the store is asked, so it sees every tag that a reply could miss.
    watch: Watch,
    /// When the store first answered. The queue before that is no wait for a lease.
    first_answer: Option<Instant>,
}

/// Lands each of the job's flights. Returns the reason if a refresh did not reach the store.
pub(super) async fn fetch<K: Key, V: Value, E: LoadError>(
    (remote, puts, wait_for_lease): (&Remote<K, V, E>, &Puts, Duration),
    mut job: Job<K, V, E>,
) -> Option<StoreError> {
    let (kind, mut unshared) = (job.flights()[0].state().kind, None);
    let mut fetch = Fetch { remote, kind, watch: remote.table.watch(), first_answer: None };
    let (mut wanted, mut to_load) = fetch.begin(job.flights());
    loop {
        let is_in_a_hurry = fetch.ask(&mut wanted, &mut to_load).await;
        let patience = wait_for_lease.saturating_sub(fetch.waited());
        if !to_load.is_empty() {
            // Loading before waiting means that two batches never wait for each other's leases.
            // Boxed, so that a hit in the store does not carry its state.
            unshared = Box::pin(puts.load(remote, &mut job, mem::take(&mut to_load))).await;
        } else if !wanted.is_empty() && !is_in_a_hurry {
            if patience.is_zero() {
                break;
            }
            sleep(remote.turns.pause().min(patience)).await;
        }
        wanted.retain(|key| !key.flight.state().has_landed());
        if wanted.is_empty() {
            break;
        }
    }
    for Wanted { flight, .. } in wanted {
        remote.table.fail(&flight, Error::LeaseTimeout { after: wait_for_lease });
    }
    unshared
}

type Split<K, V, E> = (Vec<Wanted<K, V, E>>, Vec<ToLoad<K, V, E>>);

impl<K: Key, V: Value, E: LoadError> Fetch<'_, K, V, E> {
    /// Sets apart the keys that cannot be encoded, which this process loads for itself.
    fn begin(&self, flights: &[Flight<K, V, E>]) -> Split<K, V, E> {
        let (remote, mut wanted, mut to_load) = (self.remote, Vec::new(), Vec::new());
        let claim = if self.kind == Kind::Refresh { Claim::Always } else { Claim::IfDue };
        for flight in flights.iter().filter(|flight| !flight.state().has_landed()).cloned() {
            flight.state().store.set_started();
            let name = remote.name(flight.key());
            let listening = remote.listen_for(flight.key(), name.as_deref().ok());
            match name {
                Ok(name) => {
                    let waiter = remote.turns.waiter(&name);
                    let yields = !waiter.may_claim() && self.kind != Kind::Refresh;
                    let (note, found, held) = (yields.then(|| Turns::note_of(&name)), None, None);
                    wanted.push(Wanted {
                        flight,
                        name,
                        listening,
                        claim,
                        waiter,
                        note,
                        found,
                        held,
                    });
                }
                Err(error) => {
                    let (right, period) = (Right::None(error), remote.copies.period());
                    to_load.push(ToLoad {
                        flight,
                        name: None,
                        listening,
                        found: None,
                        right,
                        period,
                        turn: None,
                    });
                }
            }
        }
        (wanted, to_load)
    }

    fn waited(&self) -> Duration {
        self.first_answer.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Reads all the keys at once. Tells whether to ask again without a pause.
    async fn ask(
        &mut self,
        wanted: &mut Vec<Wanted<K, V, E>>,
        to_load: &mut Vec<ToLoad<K, V, E>>,
    ) -> bool {
        let remote = self.remote;
        let (trust, period) = (remote.trust_for().await, remote.copies.period());
        let (is_first, asked, began) = (self.first_answer.is_none(), Epoch::now(), Instant::now());
        if !is_first {
            self.watch = remote.table.watch();
            wanted.iter().for_each(|key| key.flight.state().untie_if_beaten());
        }
        for key in wanted.iter_mut() {
            key.held = key.found.or_else(|| remote.held_version(key.flight.key()));
            key.flight.state().store.set_asked(asked);
            key.flight.state().store.set_asking();
        }
        let reads = wanted.iter().map(|key| {
            let yields = key.note.is_some() && !key.waiter.may_claim();
            Read::new(&key.name, if yields { Claim::Never } else { key.claim }).holding(key.held)
        });
        let notes =
            wanted.iter().filter_map(|key| Some(Read::new(key.note.as_ref()?, Claim::Never)));
        let reads: Vec<_> = reads.chain(notes).collect();
        let mut replies = remote.link.get(&reads).await;
        let (mut notes, took) = (replies.split_off(wanted.len()).into_iter(), began.elapsed());
        self.first_answer.get_or_insert_with(Instant::now);
        let mut is_in_a_hurry = false;
        for (mut key, reply) in mem::take(wanted).into_iter().zip(replies) {
            if let Some(notice) = remote.link.take_notice() {
                remote.report(key.flight.key(), notice);
            }
            let note = key.note.as_ref().and_then(|_| notes.next()?.ok()?.entry);
            let holder = reply.as_ref().ok().and_then(|found| found.holder);
            let look = Look { holder, note: note.as_ref(), took, ..Look::default() };
            let next = match self.take(&mut key, reply, trust) {
                Next::Wait => self.wait_or_not(&mut key, look),
                next => next,
            };
            is_in_a_hurry |= matches!(next, Next::AskAgain);
            match next {
                Next::Landed => remote.turns.found(&key.name, &key.waiter, look),
                Next::Load(right) => {
                    let Wanted { flight, name, listening, found, waiter, .. } = key;
                    let turn =
                        right.turn_kind(self.kind).map(|it| remote.turns.begin(&name, &waiter, it));
                    let name = Some(name);
                    to_load.push(ToLoad { flight, name, listening, found, right, period, turn });
                }
                Next::Wait if self.takes_the_stale_value(&key.flight) => {}
                Next::Wait => {
                    key.note.get_or_insert_with(|| Turns::note_of(&key.name));
                    key.flight.state().store.set_asked(Epoch::NEVER);
                    key.flight.state().store.set_waiting();
                    wanted.push(key);
                }
                Next::AskAgain => wanted.push(key),
            }
        }
        is_in_a_hurry
    }

    fn take(
        &self,
        key: &mut Wanted<K, V, E>,
        reply: Result<Found, StoreError>,
        trust: TrustFor,
    ) -> Next {
        let (remote, state) = (self.remote, key.flight.state());
        // Its waiters gave up while it was in the queue.
        if state.has_landed() {
            return Next::Landed;
        }
        let has_news = !matches!(reply, Ok(Found { entry: None, lease: Ok(None), .. }));
        let is_outdated = has_news && state.store.stop_waiting();
        if is_outdated {
            remote.table.overtake_late(&key.flight);
        }
        match reply {
            // The call itself may have shown that the store cannot vouch for the copy.
            Ok(Found { lease: Err(error), .. }) if remote.is_in_outage(key.flight.key()) => {
                self.take_error(&key.flight, error)
            }
            // Those who joined after the store was asked may have done so after that removal.
            Ok(found) if is_outdated => self.take_reply(key, found, trust.for_no_time()),
            Ok(found) => self.take_reply(key, found, trust),
            Err(error) => self.take_error(&key.flight, error),
        }
    }

    fn take_reply(&self, key: &mut Wanted<K, V, E>, found: Found, trust: TrustFor) -> Next {
        let (remote, flight, Found { entry, lease, sent, .. }) = (self.remote, &key.flight, found);
        let has_lease = matches!(lease, Ok(Some(_)));
        let load_or = |next| match lease {
            Ok(Some(lease)) => Next::Load(Right::Lease(lease)),
            Ok(None) => next,
            Err(refusal) => {
                remote.count_error();
                Next::Load(Right::None(refusal))
            }
        };
        let known = mem::replace(&mut key.found, entry.as_ref().map(|entry| entry.version));
        if self.kind != Kind::Refresh {
            remote.drop_outdated_copy(flight.key(), key.found, sent);
        }
        let Some(entry) = entry.filter(|entry| known != Some(entry.version)) else {
            return load_or(Next::Wait);
        };
        let held = key.held.filter(|held| *held == entry.version);
        let held = match held.map(|version| remote.held_value(flight.key(), version)) {
            // The copy has gone since the store was asked, and the reply may lack the value.
            Some(None) if entry.data.len() == Read::HELD_DATA => {
                key.found = None;
                return load_or(Next::AskAgain);
            }
            held => held.flatten(),
        };
        let otherwise = if key.claim == Claim::IfDue { Next::AskAgain } else { Next::Wait };
        if self.kind != Kind::Refresh {
            key.claim = Claim::IfDueOr(entry.version);
        }
        let trust = trust.from(sent);
        let copy = key.listening.copy(Some(entry.version), trust);
        let (value, terms) =
            match remote.decode(flight.key(), (&entry, held), (copy, sent), &self.watch) {
                Ok(decoded) => decoded,
                Err(error) => {
                    remote.report(flight.key(), error);
                    return load_or(otherwise);
                }
            };
        flight.state().tie_to(&terms.tags, flight.key());
        let deadlines = remote.table.entries().lifetimes().deadlines(terms.life);
        let (now, good_until) = (remote.now(), remote.good_until(trust, sent));
        let is_fresh = now < deadlines.due && self.kind != Kind::Refresh;
        // Another process has done the refresh that this flight waits for, though that is stale too.
        let policy = remote.table.entries().lifetimes().policy(terms.life.ttl);
        let is_renewed = flight.state().store.copied().is_some()
            && flight.state().store.awaits_lease()
            && !has_lease
            && self.kind != Kind::Refresh
            && now < deadlines.limit
            && policy.state(now.since(terms.life.born)) != State::Expired;
        match value {
            Some(value) if is_fresh || is_renewed => {
                // This thread may stall before it lands, while readers go on joining.
                return self.land(flight, value, terms, good_until.min(deadlines.limit));
            }
            Some(value) if now < deadlines.limit => {
                remote.table.copy_in(flight, value, terms, good_until);
            }
            None if is_fresh => {
                return load_or(Next::Load(Right::Marker { copy, tags: entry.tags, good_until }));
            }
            _ => {}
        }
        load_or(otherwise)
    }

    fn land(&self, flight: &Flight<K, V, E>, value: V, terms: Terms<K>, good_until: Tick) -> Next {
        let (value, source) = (Some(value), Source::Store);
        self.remote
            .table
            .land(flight, &mut Landing { value, terms, is_to_be_kept: true, source, good_until });
        Next::Landed
    }

    /// With no word from the store, the key is loaded without a lease. Under `trust_in_outage`, its
    /// copy serves as if the store had returned it.
    fn take_error(&self, flight: &Flight<K, V, E>, error: StoreError) -> Next {
        let (remote, table) = (self.remote, &self.remote.table);
        remote.count_error();
        if let Some((standing, until)) = remote.trusted_in_outage(flight.key()) {
            let needs_no_load =
                matches!(standing.decide(false), Decision::Serve | Decision::BackOff);
            if self.kind != Kind::Refresh && needs_no_load && table.land_with_entry(flight, until) {
                remote.report(flight.key(), error);
                return Next::Landed;
            }
            flight.state().store.set_copied(until);
            flight.state().wake_waiters();
        }
        Next::Load(Right::None(error))
    }

    /// Nobody waits for a flight that has an old value to serve, so that never loads alone.
    fn wait_or_not(&self, key: &mut Wanted<K, V, E>, look: Look<'_>) -> Next {
        let (Remote { table, turns, .. }, store) = (self.remote, &key.flight.state().store);
        let has_value = || {
            let is_served = |_: &_, it: Standing| it.state() != State::Expired;
            store.copied().is_some()
                && table.is_current(&key.flight)
                && table.entries().inspect(key.flight.key(), is_served) == Some(true)
        };
        match turns.advise(
            &key.name,
            &mut key.waiter,
            Look { is_late: store.has_late_reader(), ..look },
        ) {
            Advice::Claim => Next::AskAgain,
            Advice::LoadAlone if !has_value() => {
                store.stop_waiting();
                Next::Load(Right::Alone)
            }
            _ => Next::Wait,
        }
    }

    /// A caller that would run the loader itself cannot leave early, as other waiters do. So when
    /// another process has the lease, its flight ends with the stale value.
    fn takes_the_stale_value(&self, flight: &Flight<K, V, E>) -> bool {
        let copied = flight.state().store.copied().filter(|_| self.kind == Kind::InCaller);
        let (Some(good_until), table) = (copied, &self.remote.table) else { return false };
        let may_serve = table.entries().inspect(flight.key(), |_, it| match it.decide(true) {
            Decision::Wait(time) => self.waited() >= time && it.state() != State::Expired,
            decision => is_hit(decision),
        });
        may_serve == Some(true) && table.land_with_entry(flight, good_until)
    }
}
