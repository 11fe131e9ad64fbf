//! A read, and its claim on the lease.
//!
//! The first round trip reads each slot beside the generation, and leaves a lease wherever it
//! finds nothing. That settles a hit, a cold miss and a wait on another's load. Tags take one more
//! round trip to check, and a claim on a slot that exists takes one more to swap it.

use std::mem;
use std::num::NonZeroU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use larder_random::HashSet;
use larder_slot::Slot;
use larder_store::{Claim, Entry, Namespace, Read, Reply, StoreError, StoreErrorKind};

use crate::client::Client;
use crate::dispatch::{check, run_each};
use crate::generation::{Generation, LastGeneration};
use crate::keys;
use crate::server::{ATTEMPTS, Answer, Item, Op, Payload, Server, contended};
use crate::tags::Nonces;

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
    result: Option<Result<Reply, StoreError>>,
}

/// What one look at a key showed.
struct Sight {
    /// `None` if the key was empty.
    item: Option<Item>,
    /// What is left of the slot once a clear and the entry's limit are taken into account.
    slot: Slot,
    now: Duration,
    unreadable: bool,
}

/// A reply that stands if the item can be swapped for the payload.
struct Swap {
    reply: Reply,
    seen: Item,
    payload: Option<Payload>,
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
        let keys = reads.iter().map(|read| Key {
            read: *read,
            slot_key: keys::slot(namespace, read.key),
            token: larder_random::token(),
            interrupted: None,
            may_hold: false,
            result: None,
        });
        // A lease of no length would leave nothing to write, and no way to tell who took it.
        Self { namespace, lease_ttl: lease_ttl.max(Duration::from_micros(1)), keys: keys.collect() }
    }

    /// Gives every key a result.
    async fn run(&mut self, server: &impl Server) {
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
                    let mut swaps = Vec::new();
                    for (key, sight) in open.into_iter().zip(sights) {
                        match sight {
                            Ok(sight) => {
                                let swap = key.judge(sight, namespace, &generation, lease_ttl);
                                swaps.extend(swap.map(|swap| (key, swap)));
                            }
                            Err(error) => key.fail(error),
                        }
                    }
                    claim(server, namespace, swaps).await;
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
) -> Result<(Generation, Vec<Result<Sight, StoreError>>), StoreError> {
    let last = namespace.state::<LastGeneration>().0.load(Relaxed);
    // Reads that claim nothing write nothing, so they work on a server that takes no writes.
    let claims = open.iter().any(|key| key.read.claim != Claim::Never);
    let offer = (last == 0 && claims).then(Generation::random);
    let guess = offer.as_ref().map_or(last, |offer| offer.id);
    let stub = |key: &Key<'_>| {
        let stub = Slot { generation: guess, token: Some(key.token), lease_ttl, ..Slot::default() };
        (key.read.claim != Claim::Never).then_some(stub)
    };

    for key in open.iter_mut() {
        key.may_hold = key.read.claim != Claim::Never;
    }
    let mut ops = Vec::with_capacity(open.len() + 1);
    ops.extend(open.iter().map(|key| {
        get_or_add(&key.slot_key, stub(key).and_then(|stub| Payload::slot(&stub, Duration::ZERO)))
    }));
    ops.push(get_or_add(generation_key, offer.as_ref().map(Generation::payload)));
    let mut answers = run_each(server, namespace, ops).await;

    let found = answers.pop().expect("a server answers each operation").item()?;
    let generation = match Generation::or_added(found.as_ref(), offer) {
        Some(generation) => generation.remembered_by(namespace),
        None if claims => Generation::establish(server, namespace).await?,
        None => Generation::random(),
    };
    let sights = open.iter_mut().zip(answers).map(|(key, answer)| {
        let sight = match answer.item()? {
            Some(item) => Sight::new(Slot::decode(&item.bytes), Some(item), &generation),
            None => Sight::new(stub(key), None, &generation),
        };
        key.may_hold = sight.slot.token == Some(key.token);
        Ok(sight)
    });
    let sights = sights.collect();
    Ok((generation, sights))
}

fn get_or_add(key: &str, payload: Option<Payload>) -> Op<'_> {
    payload.map_or(Op::Get(key), |payload| Op::GetOrAdd(key, payload))
}

/// Removes from `sights` the entries that were invalidated by tag.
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
            Some(Ok(false)) => slot.entry = None,
            Some(Err(error)) => *result = Err(error),
            Some(Ok(true)) | None => {}
        }
    }
}

/// Makes the claims. A read that loses a race is left with no result.
async fn claim(server: &impl Server, namespace: &Namespace, mut swaps: Vec<(&mut Key<'_>, Swap)>) {
    let ops = swaps.iter_mut().map(|(key, swap)| {
        key.may_hold = true;
        Op::swap(&key.slot_key, &swap.seen, swap.payload.take())
    });
    let ops = ops.collect();
    let answers = run_each(server, namespace, ops).await;
    for ((key, swap), answer) in swaps.into_iter().zip(answers) {
        match answer {
            Answer::Done => key.result = Some(Ok(swap.reply)),
            Answer::Failed(error) => key.fail(error),
            _ => key.may_hold = false,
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

    /// Ends the read, or gives the swap that would, or leaves it for another look.
    fn judge(
        &mut self,
        Sight { item, mut slot, now, unreadable }: Sight,
        namespace: &Namespace,
        generation: &Generation,
        lease_ttl: Duration,
    ) -> Option<Swap> {
        let token = self.token;
        let reply = |slot: Slot| {
            let lease = (slot.token == Some(token)).then(|| generation.lease(token));
            let entry = slot.entry.map(|entry| entry.into_entry(now));
            Reply::new(entry.or_else(|| unreadable.then(Entry::unreadable)), lease)
        };
        let is_nobodys = |holder| {
            self.interrupted == Some(holder)
                || Client::of(namespace).is_some_and(|client| client.abandoned.contains(holder))
        };
        let fresh = slot.entry.as_ref().and_then(|entry| entry.fresh(now));
        let held = !slot.lease_left(now).is_zero() && !slot.token.is_some_and(is_nobodys);
        if slot.token == Some(token) || !self.read.claim.takes(fresh, held) {
            self.result = Some(Ok(reply(slot)));
            return None;
        }
        let seen = item?;
        slot.lease(Some(token), lease_ttl);
        let payload = Payload::slot(&slot, now);
        Some(Swap { reply: reply(slot), seen, payload })
    }
}

impl Sight {
    fn new(slot: Option<Slot>, item: Option<Item>, generation: &Generation) -> Self {
        let now = item.as_ref().map_or(Duration::ZERO, |item| item.now);
        let unreadable = item.is_some() && slot.is_none();
        let empty = Slot { generation: generation.id, ..Slot::default() };
        let mut slot = slot.filter(|slot| slot.generation == generation.id).unwrap_or(empty);
        slot.entry.take_if(|entry| entry.life_left(now).is_zero());
        Self { item, slot, now, unreadable }
    }
}
