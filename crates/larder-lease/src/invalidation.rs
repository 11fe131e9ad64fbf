//! The ways to remove entries. None of them needs free memory on the server.

use larder_slot::Slot;
use larder_store::{Event, Namespace, Refusal, StoreError, Version};

use crate::client::Client;
use crate::dispatch::{check, run, run_all};
use crate::generation::{self, Generation};
use crate::op::{Answer, Broadcast, Change, Guard, Op, Payload};
use crate::server::{ATTEMPTS, Server, contended};
use crate::{keys, trimming};

/// After losing this many races, a discard deletes the slot, lease and all.
const SPARING_DISCARDS: usize = 2;

/// As [`Store::delete`](larder_store::Store::delete).
pub async fn delete(
    server: &impl Server,
    namespace: &Namespace,
    key: &[u8],
) -> Result<(), StoreError> {
    let slot_key = keys::slot(namespace, key);
    run(server, namespace, removal(&slot_key, namespace, Event::Key(key.to_vec()))).await.map(drop)
}

/// As [`Store::clear`](larder_store::Store::clear).
pub async fn clear(server: &impl Server, namespace: &Namespace) -> Result<(), StoreError> {
    let key = keys::generation(namespace);
    run(server, namespace, removal(&key, namespace, Event::Clear)).await.map(drop)
}

/// As [`Store::discard`](larder_store::Store::discard).
pub async fn discard(
    server: &impl Server,
    namespace: &Namespace,
    key: &[u8],
    version: Version,
) -> Result<(), StoreError> {
    let slot_key = keys::slot(namespace, key);
    for _ in 0..SPARING_DISCARDS {
        let found = run(server, namespace, Op::Get(&slot_key)).await?.item()?;
        let held = found.and_then(|seen| {
            let mut slot = Slot::decode(&seen.bytes)?;
            slot.entry.take_if(|entry| entry.version() == version).map(|_| (seen, slot))
        });
        let Some((seen, mut slot)) = held else {
            let (nothing, event) = (keys::nothing(namespace), Event::Key(key.to_vec()));
            return run(server, namespace, removal(&nothing, namespace, event)).await.map(drop);
        };
        slot.lease(slot.token, slot.lease_left(seen.now));
        let change = Change {
            guard: Some(Guard::unchanged(&seen)),
            payload: Payload::slot(&slot, seen.now),
            broadcast: Some(Broadcast { from: namespace, event: Event::Key(key.to_vec()) }),
        };
        if let Answer::Done = run(server, namespace, Op::Change(&slot_key, change)).await? {
            return Ok(());
        }
    }
    delete(server, namespace, key).await
}

/// As [`Store::invalidate_tag`](larder_store::Store::invalidate_tag).
pub async fn invalidate_tag(
    server: &impl Server,
    namespace: &Namespace,
    tag: &str,
) -> Result<(), StoreError> {
    let (generation_key, tag_key) = (keys::generation(namespace), keys::tag(namespace, tag));
    // Retries for a node that is down must not flood the log.
    check(server, namespace, &tag_key)?;
    let cuts_afterwards = trimming::before_append(server, namespace, &generation_key).await;
    // The log comes first: a put relies on that order.
    let marked = run(server, namespace, Op::Append(&generation_key, &generation::mark(tag))).await;
    if let Some(cause) = lack_of_room(marked)?
        && !skip_a_mark(server, namespace, &generation_key).await?
    {
        // Only a clear can now stop the loads that are running.
        clear(server, namespace).await?;
        report_clear(namespace, &cause);
        return Ok(());
    }
    let removal = removal(&tag_key, namespace, Event::Tag(tag.to_owned()));
    if !cuts_afterwards {
        return run(server, namespace, removal).await.map(drop);
    }
    let [removed, peek] = run_all(server, namespace, [removal, Op::Peek(&generation_key)]).await;
    trimming::after_append(server, namespace, &generation_key, peek).await;
    removed.checked().map(drop)
}

/// Why the server had no room for a write, if it had none. Any other failure is an error.
fn lack_of_room(answer: Result<Answer, StoreError>) -> Result<Option<StoreError>, StoreError> {
    match answer {
        Ok(Answer::TooLarge) => {
            Ok(Some(StoreError::refused(Refusal::NoRoom, "the log is too long")))
        }
        Err(error) if error.refusal() == Some(Refusal::NoRoom) => Ok(Some(error)),
        answer => answer.map(|_| None),
    }
}

/// Replaces the log with an empty one that has lost a mark. That spares every entry, and stops each
/// tagged load that is running. Tells whether there was room for it.
async fn skip_a_mark(
    server: &impl Server,
    namespace: &Namespace,
    key: &str,
) -> Result<bool, StoreError> {
    for _ in 0..ATTEMPTS {
        let found = run(server, namespace, Op::Get(key)).await?.item()?;
        let Some((generation, seen)) =
            found.and_then(|it| Some((Generation::decode(&it.bytes)?, it)))
        else {
            return Ok(true);
        };
        let guard = Some(Guard::first(seen.bytes.len() + 1, &seen.bytes));
        let payload = Some(generation.with_a_lost_mark().payload());
        match run(server, namespace, Op::Change(key, Change { guard, payload, broadcast: None }))
            .await
        {
            Ok(Answer::Missing) => {}
            answer => return Ok(lack_of_room(answer)?.is_none()),
        }
    }
    Err(contended())
}

fn report_clear(namespace: &Namespace, cause: &StoreError) {
    let what = "the whole name was cleared, for want of room to invalidate a tag";
    tracing::warn!(cache = namespace.name(), %cause, "{what}");
    if let Some(client) = Client::of(namespace) {
        client.notices.post(StoreError::refused(Refusal::NoRoom, format_args!("{what} ({cause})")));
    }
}

fn removal<'a>(key: &'a str, from: &'a Namespace, event: Event) -> Op<'a> {
    Op::Change(key, Change { broadcast: Some(Broadcast { from, event }), ..Change::default() })
}
