//! A read, and its claim on the lease.
//!
//! The first round trip reads each slot beside the generation, and leaves a lease wherever it
//! finds nothing. That settles a hit, a cold miss and a wait on another's load. Tags take one more
//! round trip to check, and a claim on a slot that exists takes one more to swap it.
//!
//! A large entry that the reader holds is only peeked at, and is read if it has changed or is to be
//! claimed, which takes a [reservation](crate::reservations). A server that runs no scripts needs a second trip to leave a lease anyway, so that is
//! made as a claim, which alone fetches the tag log.

use std::mem;
use std::num::NonZeroU64;
use std::time::Duration;

use larder_random::HashSet;
use larder_slot::Slot;
use larder_store::{
    Claim, Entry, Lease, Namespace, Read, Reply, StoreError, StoreErrorKind, Version,
};

use crate::client::Client;
use crate::current::{Current, Look};
use crate::dispatch::{check, run_each};
use crate::generation::Generation;
use crate::grant::Grant;
use crate::keys;
use crate::op::{Answer, Item, Op, Payload};
use crate::outlines::Outlines;
use crate::reservations::{self, Reservation};
use crate::server::{ATTEMPTS, Server, contended};
use crate::sight::{Seen, Sight};
use crate::tags::Nonces;

/// A read that loses this many races for a slot stops competing, since a busy key has no end of them.
const MOST_LOSSES: u8 = 2;

/// The reads of one call. Dropping it abandons each lease that was not handed over.
struct Reading<'a> {
    namespace: &'a Namespace,
    lease_ttl: Duration,
    keys: Vec<Key<'a>>,
}

struct Key<'a> {
    read: Read<'a>,
    slot_key: String,
    token: NonZeroU64,
    /// The token of an interrupted attempt. Its lease is nobody's, so it is not waited for.
    interrupted: Option<NonZeroU64>,
    /// Whether the server may have a lease with `token`.
    may_hold: bool,
    /// The version that the reader holds, while `read` says none so that the slot is read whole.
    held: Option<Version>,
    /// At least how many tags had been invalidated when its last claim was answered.
    tag_count: u64,
    /// How many of its claims have lost a race, and the token that the last was to replace.
    losses: u8,
    rival: Option<NonZeroU64>,
    reservation: Option<Reservation>,
    result: Option<Result<Reply, StoreError>>,
}

/// An entry to reply with, and a lease, if the item can be swapped for the payload.
struct Swap {
    entry: Option<Entry>,
    /// `None` if the key was empty.
    seen: Option<Item>,
    payload: Option<Payload>,
    /// The token that it replaces.
    rival: Option<NonZeroU64>,
}

/// As [`Store::get`](larder_store::Store::get).
pub async fn get(
    server: &impl Server,
    namespace: &Namespace,
    reads: &[Read<'_>],
    lease_ttl: Duration,
) -> Result<Vec<Reply>, StoreError> {
    let mut reading = Reading::new(namespace, reads, lease_ttl);
    reading.run(server).await;
    match reading.keys.iter().find_map(|key| key.result.as_ref()?.as_ref().err()) {
        Some(error) => Err(error.clone()),
        None => reading.hand_over().into_iter().collect(),
    }
}

/// As [`Store::get_each`](larder_store::Store::get_each).
pub async fn get_each(
    server: &impl Server,
    namespace: &Namespace,
    reads: &[Read<'_>],
    lease_ttl: Duration,
) -> Vec<Result<Reply, StoreError>> {
    let mut reading = Reading::new(namespace, reads, lease_ttl);
    reading.run(server).await;
    reading.hand_over()
}

impl<'a> Reading<'a> {
    fn new(namespace: &'a Namespace, reads: &[Read<'a>], lease_ttl: Duration) -> Self {
        let outlines = namespace.state::<Outlines>();
        let keys = reads.iter().map(|read| Key {
            read: read.holding(read.held.or_else(|| outlines.of_an_expired_entry(read))),
            slot_key: keys::slot(namespace, read.key),
            token: larder_random::token(),
            interrupted: None,
            may_hold: false,
            held: None,
            tag_count: 0,
            losses: 0,
            rival: None,
            reservation: None,
            result: None,
        });
        // A lease of no length would leave nothing to write, and no way to tell who took it.
        Self { namespace, lease_ttl: lease_ttl.max(Duration::from_micros(1)), keys: keys.collect() }
    }

    /// Gives every key a result.
    async fn run(&mut self, server: &impl Server) {
        self.attempt(server).await;
        let reserved = self.keys.iter().filter(|key| key.reservation == Some(Reservation::Made));
        let names: Vec<_> = reserved.map(|key| key.read.key).collect();
        if !names.is_empty() {
            Box::pin(reservations::remove(server, self.namespace, &names)).await;
        }
    }

    async fn attempt(&mut self, server: &impl Server) {
        let (namespace, lease_ttl) = (self.namespace, self.lease_ttl);
        let generation_key = keys::generation(namespace);
        for _ in 0..ATTEMPTS {
            let generation_is_up = check(server, namespace, &generation_key);
            let mut open = Vec::with_capacity(self.keys.len());
            for key in self.keys.iter_mut().filter(|key| key.result.is_none()) {
                match generation_is_up
                    .clone()
                    .and_then(|()| check(server, namespace, &key.slot_key))
                {
                    Ok(()) => open.push(key),
                    Err(error) => key.result = Some(Err(error)),
                }
            }
            if open.is_empty() {
                return;
            }
            match look(server, namespace, &generation_key, &mut open, lease_ttl).await {
                Ok((generation, mut sights)) => {
                    drop_invalidated(server, namespace, &mut sights).await;
                    reserve(server, namespace, (&mut open, &sights), lease_ttl).await;
                    let mut swaps = Vec::new();
                    for (key, sight) in open.into_iter().zip(sights) {
                        match sight {
                            Ok(sight) => {
                                let swap = key.judge(sight, namespace, generation, lease_ttl);
                                swaps.extend(swap.map(|swap| (key, swap)));
                            }
                            Err(error) => key.fail(error),
                        }
                    }
                    claim(server, namespace, (&generation_key, generation), swaps).await;
                }
                Err(error) => open.into_iter().for_each(|key| key.fail(error.clone())),
            }
            if self.keys.iter().all(|key| key.result.is_some()) {
                return;
            }
        }
        for key in &mut self.keys {
            key.result.get_or_insert_with(|| Err(contended()));
        }
    }

    fn hand_over(mut self) -> Vec<Result<Reply, StoreError>> {
        let results = self.keys.iter_mut().map(|key| {
            let result = key.result.take().expect("every read has run");
            key.may_hold &= result.is_err();
            key.interrupted.take_if(|_| result.is_ok());
            result
        });
        results.collect()
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        let Some(client) = Client::of(self.namespace) else { return };
        for key in self.keys.iter().filter(|key| key.read.claim != Claim::Never) {
            for token in key.may_hold.then_some(key.token).into_iter().chain(key.interrupted) {
                client.abandoned.add_token(key.read.key, token);
            }
        }
    }
}

/// Reads the slots and the generation.
///
/// A lease left in an empty slot has to name the generation before that has been read, so it names
/// a guess. After a wrong guess it counts as free, to its maker as to everyone else.
async fn look(
    server: &impl Server,
    namespace: &Namespace,
    generation_key: &str,
    open: &mut [&mut Key<'_>],
    lease_ttl: Duration,
) -> Result<(Current, Vec<Result<Sight, StoreError>>), StoreError> {
    // Reads that claim nothing write nothing, so they work on a server that takes no writes.
    let claims = open.iter().any(|key| key.read.claim != Claim::Never);
    let look = Look::of_read(server, namespace, claims);
    let (guess, leaves_stubs) = (look.guess(), !matches!(look, Look::Label { .. }));
    let stub = |key: &Key<'_>| {
        let stub = Slot { generation: guess, token: Some(key.token), lease_ttl, ..Slot::default() };
        (leaves_stubs && key.read.claim != Claim::Never && key.read.held.is_none()).then_some(stub)
    };

    for key in open.iter_mut() {
        let Read { key: name, claim, held, .. } = &mut key.read;
        held.take_if(|held| {
            *claim == Claim::Always || !namespace.state::<Outlines>().has(name, *held)
        });
        key.may_hold = stub(key).is_some();
    }
    let mut ops = Vec::with_capacity(open.len() + 1);
    ops.extend(open.iter().map(|key| {
        match stub(key).and_then(|stub| Payload::slot(&stub, Duration::ZERO)) {
            Some(stub) => Op::GetOrAdd(&key.slot_key, stub),
            None if key.read.held.is_some() => Op::Peek(&key.slot_key),
            None => Op::Get(&key.slot_key),
        }
    }));
    ops.push(look.op(generation_key));
    let mut answers = run_each(server, namespace, ops).await;

    let answer = answers.pop().expect("a server answers each operation");
    let generation = match look.finish(server, namespace, generation_key, answer).await? {
        Some(generation) => generation,
        None if claims => Current::of(&Generation::establish(server, namespace).await?),
        None => Current::of(&Generation::random()),
    };
    let sights = open.iter_mut().zip(answers).map(|(key, answer)| {
        let read = (&key.read, stub(key));
        let sight = Sight::new(server, namespace, read, answer, generation.id, lease_ttl)?;
        key.may_hold = sight.slot.token == Some(key.token);
        key.held = key.read.held.take().or(key.held);
        Ok(sight)
    });
    let sights = sights.collect();
    Ok((generation, sights))
}

/// Removes from `sights` the entries that were invalidated by tag, and frees their leases. A claim
/// drops such an entry, so those are from before the invalidation, and not worth waiting for.
async fn drop_invalidated(
    server: &impl Server,
    namespace: &Namespace,
    sights: &mut [Result<Sight, StoreError>],
) {
    let entries = sights.iter().flatten().filter_map(|sight| sight.slot.entry.as_ref());
    let tags: HashSet<_> = entries.flat_map(|entry| &entry.record.tags).collect();
    if tags.is_empty() {
        return;
    }
    let nonces = Nonces::read(server, namespace, tags).await;
    for result in sights {
        let Ok(Sight { slot, .. }) = result else { continue };
        match slot.entry.as_ref().map(|entry| nonces.uphold(entry)) {
            Some(Ok(false)) => (slot.entry, slot.lease_ttl) = (None, Duration::ZERO),
            Some(Err(error)) => *result = Err(error),
            Some(Ok(true)) | None => {}
        }
    }
}

/// Asks for a reservation wherever a large entry is to be claimed by whoever comes first.
async fn reserve(
    server: &impl Server,
    namespace: &Namespace,
    (open, sights): (&mut [&mut Key<'_>], &[Result<Sight, StoreError>]),
    lease_ttl: Duration,
) {
    let contenders = open.iter_mut().zip(sights).filter(|(key, sight)| {
        key.reservation.is_none()
            && key.read.claim != Claim::Always
            && sight.as_ref().is_ok_and(|sight| sight.is_large() && key.claims(sight, namespace))
    });
    let contenders: Vec<_> = contenders.map(|(key, _)| key).collect();
    if !contenders.is_empty() {
        let names: Vec<_> = contenders.iter().map(|key| key.read.key).collect();
        let made = Box::pin(reservations::reserve(server, namespace, &names, lease_ttl)).await;
        contenders.into_iter().zip(made).for_each(|(key, it)| key.reservation = Some(it));
    }
}

/// Makes the claims. A read that loses a race is left with no result.
async fn claim(
    server: &impl Server,
    namespace: &Namespace,
    (generation_key, Current { id, count }): (&str, Current),
    mut swaps: Vec<(&mut Key<'_>, Swap)>,
) {
    let ops = swaps.iter_mut().map(|(key, swap)| {
        key.may_hold = true;
        let payload = swap.payload.take().expect("a slot with a lease has a payload");
        match &swap.seen {
            Some(seen) => Op::swap(&key.slot_key, seen, Some(payload)),
            None => Op::Add(&key.slot_key, payload),
        }
    });
    let mut ops: Vec<_> = ops.collect();
    let needs_count = count.is_none() && !ops.is_empty();
    ops.extend(needs_count.then_some(Op::Get(generation_key)));
    let mut answers = run_each(server, namespace, ops).await;
    // Too low a count can only keep a tagged value from being stored.
    let count = count.or_else(|| {
        let generation = Generation::found(namespace, answers.pop()?).ok()??;
        (generation.id == id).then(|| generation.count())
    });
    for ((key, swap), answer) in swaps.into_iter().zip(answers) {
        key.tag_count = count.unwrap_or(0);
        match (answer, swap.seen) {
            (Answer::Done, Some(_)) | (Answer::Missing, None) => {
                key.result = Some(Ok(Reply::new(swap.entry, Some(key.lease(id)))));
            }
            (Answer::Failed(error), _) => key.fail(error),
            _ => key.lose(swap.entry, swap.rival, id),
        }
    }
}

impl Key<'_> {
    /// Ends the read, except after its first interruption.
    fn fail(&mut self, error: StoreError) {
        if error.is_interruption() && self.interrupted.is_none() {
            // What was sent may yet arrive, and must not then restore a lease that a write ended.
            self.interrupted = Some(mem::replace(&mut self.token, larder_random::token()));
        } else {
            self.may_hold &= error.kind() != StoreErrorKind::Rejected;
            self.result = Some(Err(error));
        }
    }

    /// Who else has the lease.
    fn holder(&self, Sight { slot, now, .. }: &Sight, namespace: &Namespace) -> Option<NonZeroU64> {
        let is_nobodys = |holder| {
            self.interrupted == Some(holder)
                || Client::of(namespace).is_some_and(|client| client.abandoned.contains(holder))
        };
        slot.token
            .filter(|&it| it != self.token && !slot.lease_left(*now).is_zero() && !is_nobodys(it))
    }

    /// Whether it has yet to take the lease, and is to.
    fn claims(&self, sight: &Sight, namespace: &Namespace) -> bool {
        let fresh = sight.slot.entry.as_ref().and_then(|entry| entry.fresh(sight.now));
        let is_held =
            self.holder(sight, namespace).is_some() || self.reservation == Some(Reservation::Taken);
        sight.slot.token != Some(self.token) && self.read.claim.takes(fresh, is_held)
    }

    /// Ends the read, or gives the swap that would, or leaves it for another look.
    fn judge(
        &mut self,
        sight: Sight,
        namespace: &Namespace,
        generation: Current,
        lease_ttl: Duration,
    ) -> Option<Swap> {
        if matches!(sight.seen, Seen::Changed) {
            return None;
        }
        let (claims, holder) = (self.claims(&sight, namespace), self.holder(&sight, namespace));
        let (Sight { seen, mut slot, now, unreadable }, token) = (sight, self.token);
        let entry = |slot: Slot| {
            let entry = slot.entry.map(|entry| entry.into_entry(now));
            entry.or_else(|| unreadable.then(Entry::unreadable))
        };
        if !claims {
            self.tag_count = generation.count.unwrap_or(self.tag_count);
            let lease = (slot.token == Some(token)).then(|| self.lease(generation.id));
            let reply = Reply::new(entry(slot), lease).held_by(holder.map(NonZeroU64::get));
            self.result = Some(Ok(reply));
            return None;
        }
        let seen = match seen {
            Seen::Whole(item) => Some(item),
            Seen::Nothing => None,
            Seen::Outline | Seen::Changed | Seen::Stub => return None,
        };
        let rival = slot.token;
        slot.lease(Some(token), lease_ttl);
        let payload = Payload::slot(&slot, now);
        Some(Swap { entry: entry(slot), seen, payload, rival })
    }

    /// Takes in a lost race, and ends the read if there have been too many.
    ///
    /// One that would take the lease from anybody then counts as having had it, and lost it at once.
    /// That needs the holder that it first saw to be gone, whose value may be from before the read.
    fn lose(&mut self, entry: Option<Entry>, rival: Option<NonZeroU64>, generation: u64) {
        (self.may_hold, self.read.held) = (false, self.held);
        self.losses = self.losses.saturating_add(1);
        let is_the_same = mem::replace(&mut self.rival, rival) == rival && rival.is_some();
        let is_forced = self.read.claim == Claim::Always;
        if self.losses >= MOST_LOSSES && !(is_forced && is_the_same) {
            let reply = Reply::new(entry, is_forced.then(|| self.lease(generation)));
            // Whoever won is new to the reader, as its own unused token is.
            self.result = Some(Ok(reply.held_by((!is_forced).then_some(self.token.get()))));
        }
    }

    fn lease(&self, generation: u64) -> Lease {
        Grant { token: self.token, generation, tag_count: self.tag_count }.lease()
    }
}
