//! A read, and its claim on the lease.
//!
//! The first round trip reads each slot beside the generation, and leaves a lease wherever it
//! finds nothing. That settles a hit, a cold miss and a wait on another's load. Tags take one more
//! round trip to check, and a claim on a slot that exists takes one more to swap it.

use std::collections::HashSet;
use std::mem;
use std::num::NonZeroU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::generation::Generation;
use super::grant::Grant;
use super::keys;
use super::server::{ATTEMPTS, Answer, Item, Op, Payload, Server, contended};
use super::tags::Nonces;
use crate::error::StoreError;
use crate::namespace::Namespace;
use crate::read::{Claim, Entry, Read, Reply};
use crate::slot::Slot;

/// A read that is not settled yet.
struct Pending {
    index: usize,
    key: String,
    claim: Claim,
    token: NonZeroU64,
    /// The token of an interrupted attempt. Its lease is nobody's, so it is not waited for.
    abandoned: Option<NonZeroU64>,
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

/// How a read goes on from a [`Sight`].
enum Verdict {
    Settled(Reply),
    /// The reply stands if the item can be swapped for the payload.
    IfSwapped(Reply, Item, Option<Payload>),
    LookAgain,
}

pub(super) async fn get(
    server: &impl Server,
    namespace: &Namespace,
    reads: &[Read<'_>],
    lease_ttl: Duration,
) -> Result<Vec<Reply>, StoreError> {
    // A lease of no length would leave nothing to write, and no way to tell who took it.
    let lease_ttl = lease_ttl.max(Duration::from_micros(1));
    let mut replies = vec![Reply::default(); reads.len()];
    let pending = reads.iter().enumerate().map(|(index, read)| {
        let key = keys::slot(namespace, read.key);
        Pending { index, key, claim: read.claim, token: rand::random(), abandoned: None }
    });
    let mut pending: Vec<_> = pending.collect();

    let mut may_start_again = true;
    for _ in 0..ATTEMPTS {
        if pending.is_empty() {
            return Ok(replies);
        }
        let (generation, mut sights) = match look(server, namespace, &pending, lease_ttl).await {
            // What was sent may yet arrive, and must not then restore a lease that a write ended.
            Err(error) if error.is_interruption() && mem::take(&mut may_start_again) => {
                for read in &mut pending {
                    read.abandoned = Some(mem::replace(&mut read.token, rand::random()));
                }
                continue;
            }
            seen => seen?,
        };
        drop_invalidated(server, namespace, &mut sights).await?;

        let (mut claims, mut unsettled) = (Vec::new(), Vec::new());
        for (read, sight) in pending.into_iter().zip(sights) {
            match sight.judge(&read, &generation, lease_ttl) {
                Verdict::Settled(reply) => replies[read.index] = reply,
                Verdict::IfSwapped(reply, seen, payload) => {
                    replies[read.index] = reply;
                    claims.push((read, seen, payload));
                }
                Verdict::LookAgain => unsettled.push(read),
            }
        }
        unsettled.extend(swap(server, claims).await?);
        pending = unsettled;
    }
    Err(contended())
}

/// Reads the slots and the generation.
///
/// A lease left in an empty slot has to name the generation before that has been read, so it names
/// a guess. After a wrong guess it counts as free, to its maker as to everyone else.
async fn look(
    server: &impl Server,
    namespace: &Namespace,
    pending: &[Pending],
    lease_ttl: Duration,
) -> Result<(Generation, Vec<Sight>), StoreError> {
    let last = namespace.last_generation.load(Relaxed);
    let offer = (last == 0).then(Generation::random);
    let guess = offer.as_ref().map_or(last, |offer| offer.id);
    let stub = |read: &Pending| {
        let token = Some(read.token);
        let stub = Slot { generation: guess, token, lease_ttl, ..Slot::default() };
        (read.claim != Claim::Never).then_some(stub)
    };

    let generation_key = keys::generation(namespace);
    let mut ops = Vec::with_capacity(pending.len() + 1);
    ops.extend(pending.iter().map(|read| {
        get_or_add(&read.key, stub(read).and_then(|stub| Payload::slot(&stub, Duration::ZERO)))
    }));
    ops.push(get_or_add(&generation_key, offer.as_ref().map(Generation::payload)));
    let mut answers = server.run(&ops).await?;

    let generation =
        match Generation::or_added(answers.pop().and_then(Answer::item).as_ref(), offer) {
            Some(generation) => generation.remembered_by(namespace),
            None => Generation::establish(server, namespace).await?,
        };
    let sights = pending.iter().zip(answers).map(|(read, answer)| match answer.item() {
        Some(item) => Sight::new(Slot::decode(&item.bytes), Some(item), &generation),
        None => Sight::new(stub(read), None, &generation),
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
    sights: &mut [Sight],
) -> Result<(), StoreError> {
    let entries = sights.iter().filter_map(|sight| sight.slot.entry.as_ref());
    let tags: HashSet<_> = entries.flat_map(|entry| &entry.record.tags).collect();
    if !tags.is_empty() {
        let nonces = Nonces::read(server, namespace, tags).await?;
        for sight in sights {
            sight.slot.entry.take_if(|entry| !nonces.uphold(entry));
        }
    }
    Ok(())
}

/// Makes the claims, and returns the reads that lost a race.
async fn swap(
    server: &impl Server,
    mut claims: Vec<(Pending, Item, Option<Payload>)>,
) -> Result<Vec<Pending>, StoreError> {
    if claims.is_empty() {
        return Ok(Vec::new());
    }
    let ops = claims.iter_mut().map(|(read, seen, new)| Op::swap(&read.key, seen, new.take()));
    let ops: Vec<_> = ops.collect();
    let answers = server.run(&ops).await?;
    let lost =
        claims.into_iter().zip(answers).filter(|(_, answer)| !matches!(answer, Answer::Done));
    Ok(lost.map(|((read, ..), _)| read).collect())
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

    fn judge(self, read: &Pending, generation: &Generation, lease_ttl: Duration) -> Verdict {
        let Self { item, mut slot, now, unreadable } = self;
        let reply = |slot: Slot, leased: bool| {
            let entry = slot.entry.map(|entry| entry.into_entry(now));
            let lease = leased.then(|| Grant::issue(read.token, generation));
            Reply::new(entry.or_else(|| unreadable.then(Entry::unreadable)), lease)
        };
        if slot.token == Some(read.token) {
            return Verdict::Settled(reply(slot, true));
        }
        let fresh = slot.entry.as_ref().and_then(|entry| entry.fresh(now));
        let held = !slot.lease_left(now).is_zero() && slot.token != read.abandoned;
        if !read.claim.takes(fresh, held) {
            return Verdict::Settled(reply(slot, false));
        }
        let Some(seen) = item else { return Verdict::LookAgain };
        slot.lease(Some(read.token), lease_ttl);
        let payload = Payload::slot(&slot, now);
        Verdict::IfSwapped(reply(slot, true), seen, payload)
    }
}
