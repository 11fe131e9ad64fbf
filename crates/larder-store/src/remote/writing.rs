//! Storing an entry, and what a holder does with its lease.

use std::time::Duration;

use super::generation::Generation;
use super::grant::Grant;
use super::server::{ATTEMPTS, Answer, Broadcast, Change, Op, Payload, Server, contended, run};
use super::{keys, tags};
use crate::error::StoreError;
use crate::event::Event;
use crate::namespace::Namespace;
use crate::read::Lease;
use crate::slot::{Slot, SlotEntry};
use crate::write::{Put, PutOutcome, Record};

/// Well under the size at which Redis closes the connection instead of answering.
const LARGEST_ITEM: usize = 256 << 20;

pub(super) async fn put(
    server: &impl Server,
    namespace: &Namespace,
    key: &[u8],
    record: &Record,
    put: Put<'_>,
) -> Result<PutOutcome, StoreError> {
    let (slot_key, generation_key) = (keys::slot(namespace, key), keys::generation(namespace));
    // The nonces are read before the log, and an invalidation writes the log before it deletes the
    // nonce. So either the log shows the invalidation, or the entry gets a nonce that is doomed.
    let entry = SlotEntry::new(record, tags::establish(server, namespace, record).await?);
    let (grant, generation) = match put.lease() {
        None => (None, Generation::establish(server, namespace).await?.id),
        Some(lease) => match Grant::of(lease) {
            Some(grant) if tags_are_spared(server, &generation_key, grant, record).await? => {
                (Some(grant), grant.generation)
            }
            _ => {
                hold_for(server, namespace, key, lease, Duration::ZERO).await?;
                return Ok(PutOutcome::Refused);
            }
        },
    };

    let change = |payload| {
        let event = || Broadcast { from: namespace, event: Event::Key(key.to_vec()) };
        let (guard, broadcast) = (grant.map(Grant::guard), put.is_broadcast().then(event));
        Op::Change(&slot_key, Change { guard, payload, broadcast })
    };
    let mut outcome = PutOutcome::Stored(entry.version());
    let slot = Slot { generation, entry: Some(entry), ..Slot::default() };
    let mut payload = Payload::slot(&slot, Duration::ZERO);
    if payload.take_if(|payload| payload.bytes.len() > LARGEST_ITEM).is_some() {
        outcome = PutOutcome::TooLarge;
    }

    // No read accepts a slot of an older generation, so the check need not precede the write.
    let [written, current] = run(server, [change(payload), Op::Get(&generation_key)]).await?;
    let cleared = Generation::found(current).is_none_or(|current| current.id != generation);
    Ok(match written {
        Answer::TooLarge => run(server, [change(None)]).await.map(|_| PutOutcome::TooLarge)?,
        Answer::Done if grant.is_none() || !cleared => outcome,
        _ => PutOutcome::Refused,
    })
}

/// Whether none of the record's tags was invalidated since the lease was taken.
async fn tags_are_spared(
    server: &impl Server,
    generation_key: &str,
    grant: Grant,
    record: &Record,
) -> Result<bool, StoreError> {
    if record.tags.is_empty() {
        return Ok(true);
    }
    let [answer] = run(server, [Op::Get(generation_key)]).await?;
    Ok(Generation::found(answer).is_some_and(|current| {
        current.id == grant.generation && current.spares(&record.tags, grant.tag_count)
    }))
}

/// Makes the lease last `ttl` from now, which ends it for zero. Tells whether it was still held.
pub(super) async fn hold_for(
    server: &impl Server,
    namespace: &Namespace,
    key: &[u8],
    lease: &Lease,
    ttl: Duration,
) -> Result<bool, StoreError> {
    let Some(grant) = Grant::of(lease) else { return Ok(false) };
    let (slot_key, generation_key) = (keys::slot(namespace, key), keys::generation(namespace));
    for _ in 0..ATTEMPTS {
        let [found, current] = run(server, [Op::Get(&slot_key), Op::Get(&generation_key)]).await?;
        let Some(seen) = found.item() else { return Ok(false) };
        let slot = Slot::decode(&seen.bytes).filter(|slot| slot.token == Some(grant.token));
        let Some(mut slot) = slot else { return Ok(false) };

        let held = !slot.lease_left(seen.now).is_zero()
            && Generation::found(current).is_some_and(|current| current.id == grant.generation);
        // A lease that is no longer held is taken out, so that no put can use it after this answer.
        slot.lease(slot.token, if held { ttl } else { Duration::ZERO });
        let swap = Op::swap(&slot_key, &seen, Payload::slot(&slot, seen.now));
        if let [Answer::Done] = run(server, [swap]).await? {
            return Ok(held);
        }
    }
    Err(contended())
}
