//! Storing an entry, and what a holder does with its lease.

use std::time::Duration;

use larder_slot::{Slot, SlotEntry, host_time};
use larder_store::{Event, Lease, Namespace, Put, PutOutcome, Record, StoreError, Version};
use tokio::time::Instant;

use crate::client::Client;
use crate::current::Look;
use crate::dispatch::{run, run_all};
use crate::generation::Generation;
use crate::grant::Grant;
use crate::op::{Answer, Broadcast, Change, Op, Payload};
use crate::outlines::{Outlines, outline};
use crate::server::{ATTEMPTS, Server, contended};
use crate::{keys, tags};

/// Well under the size at which Redis closes the connection instead of answering.
const LARGEST_ITEM: usize = 256 << 20;

/// As [`Store::put`](larder_store::Store::put).
pub async fn put(
    server: &impl Server,
    namespace: &Namespace,
    key: &[u8],
    record: &Record,
    put: Put<'_>,
) -> Result<PutOutcome, StoreError> {
    // The record's times count from here, however long the calls before its write take.
    let began = Instant::now();
    let (slot_key, generation_key) = (keys::slot(namespace, key), keys::generation(namespace));
    // The nonces are read before the log, and an invalidation writes the log before it deletes the
    // nonce. So either the log shows the invalidation, or the entry gets a nonce that is doomed.
    let nonces = tags::establish(server, namespace, record).await?;
    let (grant, generation) = match put.lease() {
        None => (None, Generation::establish(server, namespace).await?.id),
        Some(lease) => {
            let Some(grant) = Grant::of(lease) else { return Ok(PutOutcome::Refused) };
            if let Some(refusal) = refusal_by_tag(server, namespace, grant, record).await? {
                hold_for(server, namespace, key, lease, Duration::ZERO).await?;
                return Ok(refusal);
            }
            (Some(grant), grant.generation)
        }
    };

    let change = |payload| {
        let event = || Broadcast { from: namespace, event: Event::Key(key.to_vec()) };
        let (guard, broadcast) = (grant.map(Grant::guard), put.is_broadcast().then(event));
        Op::Change(&slot_key, Change { guard, payload, broadcast })
    };
    let substitute = record
        .substitute
        .clone()
        .map(|data| Record::new(data, record.tags.clone(), record.due_after, record.keep_for));
    let stored: fn(Version) -> PutOutcome = PutOutcome::Stored;
    for (record, outcome) in
        [(Some(record), stored), (substitute.as_ref(), PutOutcome::Substituted)]
    {
        let Some(record) = record.filter(|record| size(record) <= LARGEST_ITEM) else { continue };
        let entry = SlotEntry::new(record, nonces.clone());
        let version = entry.version();
        let slot = Slot { generation, entry: Some(entry), ..Slot::default() };
        let mut outline = outline(&slot);
        if let Some(entry) = outline.as_mut().and_then(|slot| slot.entry.as_mut()) {
            // A server that dates it by a clock of its own says so in the slot's head.
            entry.stored_at = host_time().saturating_sub(began.elapsed());
        }
        let write = change(Payload::slot(&slot, Duration::ZERO).map(|it| it.aged(began.elapsed())));
        drop(slot);
        // No read accepts a slot of an older generation, so the check need not precede the write.
        let look = Look::brief(server, namespace);
        let [written, current] =
            run_all(server, namespace, [write, look.op(&generation_key)]).await;
        let is_written = match written.checked()? {
            Answer::TooLarge => continue,
            answer => matches!(answer, Answer::Done),
        };
        if grant.is_some() {
            match look.finish(server, namespace, &generation_key, current).await {
                Ok(current) if current.is_none_or(|it| it.id != generation) => {
                    return Ok(invalidated(namespace));
                }
                Err(error) if is_written => return Err(error),
                _ => {}
            }
        }
        if !is_written {
            return Ok(PutOutcome::Refused);
        }
        namespace.state::<Outlines>().keep(key, outline);
        return Ok(outcome(version));
    }
    run(server, namespace, change(None)).await.map(|_| PutOutcome::TooLarge)
}

/// Only a cache is told why, since a program that calls the store itself may look for `Refused`.
fn invalidated(namespace: &Namespace) -> PutOutcome {
    Client::of(namespace).map_or(PutOutcome::Refused, |_| PutOutcome::Invalidated)
}

fn size(record: &Record) -> usize {
    record.data.len() + record.tags.iter().map(String::len).sum::<usize>()
}

/// The outcome of the put, unless none of the record's tags was invalidated under the lease.
async fn refusal_by_tag(
    server: &impl Server,
    namespace: &Namespace,
    grant: Grant,
    record: &Record,
) -> Result<Option<PutOutcome>, StoreError> {
    if record.tags.is_empty() {
        return Ok(None);
    }
    let answer = run(server, namespace, Op::Get(&keys::generation(namespace))).await?;
    let Some(current) =
        Generation::found(namespace, answer)?.filter(|it| it.id == grant.generation)
    else {
        return Ok(Some(invalidated(namespace)));
    };
    Ok(match current.spares_as_followed(namespace, &record.tags, grant.tag_count) {
        Some(true) => None,
        Some(false) => Some(invalidated(namespace)),
        None => Some(PutOutcome::TagsUnknown),
    })
}

/// Makes the lease last `ttl` from now, which ends it for zero. Tells whether it was still held.
pub async fn hold_for(
    server: &impl Server,
    namespace: &Namespace,
    key: &[u8],
    lease: &Lease,
    ttl: Duration,
) -> Result<bool, StoreError> {
    let Some(grant) = Grant::of(lease) else { return Ok(false) };
    let (slot_key, generation_key) = (keys::slot(namespace, key), keys::generation(namespace));
    for _ in 0..ATTEMPTS {
        let look = Look::brief(server, namespace);
        let [found, current] =
            run_all(server, namespace, [Op::Get(&slot_key), look.op(&generation_key)]).await;
        let Some(seen) = found.item()? else { return Ok(false) };
        let slot = Slot::decode(&seen.bytes).filter(|slot| slot.token == Some(grant.token));
        let Some(mut slot) = slot else { return Ok(false) };

        let is_current = match look.finish(server, namespace, &generation_key, current).await {
            // A release does not depend on the generation's node.
            Err(_) if ttl.is_zero() => false,
            current => current?.is_some_and(|current| current.id == grant.generation),
        };
        let held = is_current && !slot.lease_left(seen.now).is_zero();
        // A lease that is no longer held is taken out, so that no put can use it after this answer.
        slot.lease(slot.token, if held { ttl } else { Duration::ZERO });
        let swap = Op::swap(&slot_key, &seen, Payload::slot(&slot, seen.now));
        if let Answer::Done = run(server, namespace, swap).await? {
            return Ok(held);
        }
    }
    Err(contended())
}
