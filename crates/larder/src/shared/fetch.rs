//! Getting a job's values from the store, or else the right to load them.

use std::mem;
use std::time::Duration;

use larder_clock::Tick;
use larder_freshness::{Decision, State};
use larder_link::{Found, note_of};
use larder_store::{Claim, Read, StoreError, Version};
use tokio::time::Instant;

use super::put::{Puts, Right, ToLoad};
use super::remote::Remote;
use super::subscription::TrustFor;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::Listening;
use crate::entries::{Terms, Watch, is_hit};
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
    /// The name of its note, once it has had to wait.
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
    /// Begun before the store is first asked, so it sees every tag that a reply could miss.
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
            sleep(remote.turns.pause(&wanted[0].name).min(patience)).await;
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
                Ok(name) => wanted.push(Wanted {
                    flight,
                    name,
                    listening,
                    claim,
                    note: None,
                    found: None,
                    held: None,
                }),
                Err(error) => {
                    let (right, period) = (Right::None(error), remote.copies.period());
                    to_load.push(ToLoad {
                        flight,
                        name: None,
                        listening,
                        found: None,
                        right,
                        period,
                        waited: Duration::ZERO,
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
        let (is_first, asked) = (self.first_answer.is_none(), Epoch::now());
        for key in wanted.iter_mut() {
            key.held = key.found.or_else(|| remote.held_version(key.flight.key()));
            key.flight.state().store.set_asked(asked);
            if key.note.is_some() {
                key.flight.state().store.set_waiting();
            }
        }
        let reads = wanted.iter().map(|key| {
            let yields =
                is_first && key.claim == Claim::IfDue && remote.turns.must_yield(&key.name);
            Read::new(&key.name, if yields { Claim::Never } else { key.claim }).holding(key.held)
        });
        let notes =
            wanted.iter().filter_map(|key| Some(Read::new(key.note.as_ref()?, Claim::Never)));
        let reads: Vec<_> = reads.chain(notes).collect();
        let mut replies = remote.link.get(&reads).await;
        let (mut notes, waited) = (replies.split_off(wanted.len()).into_iter(), self.waited());
        self.first_answer.get_or_insert_with(Instant::now);
        let mut is_in_a_hurry = false;
        for (mut key, reply) in mem::take(wanted).into_iter().zip(replies) {
            if let Some(notice) = remote.link.take_notice() {
                remote.report(key.flight.key(), notice);
            }
            let note = key.note.as_ref().and_then(|_| notes.next()?.ok()?.entry);
            let next = match self.take(&mut key, reply, trust) {
                Next::Wait if self.waits_in_vain(&key, note.is_some()) => {
                    key.flight.state().store.stop_waiting();
                    Next::Load(Right::Alone(remote.now()))
                }
                next => next,
            };
            is_in_a_hurry |= matches!(next, Next::AskAgain);
            match next {
                Next::Landed => {}
                Next::Load(right) => {
                    let Wanted { flight, name, listening, found, .. } = key;
                    let name = Some(name);
                    // One write must not count twice, for the load that it waited for and its own.
                    let waited = if flight.state().is_beaten() { Duration::ZERO } else { waited };
                    to_load.push(ToLoad { flight, name, listening, found, right, period, waited });
                }
                Next::Wait if self.takes_the_stale_value(&key.flight) => {}
                Next::Wait => {
                    key.note.get_or_insert_with(|| note_of(&key.name));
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
        let (remote, flight, Found { entry, lease, sent }) = (self.remote, &key.flight, found);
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
        match value {
            Some(value) if is_fresh => {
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

    /// Whether the others' loads leave nothing to share, and there is no old value to serve either.
    fn waits_in_vain(&self, key: &Wanted<K, V, E>, has_note: bool) -> bool {
        let Remote { table, turns, .. } = self.remote;
        let has_value = || table.entries().inspect(key.flight.key(), |_, it| it.is_visible());
        (has_note || turns.is_hopeless(&key.name)) && has_value() != Some(true)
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
