//! What one look at a key's slot showed.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use larder_slot::Slot;
use larder_store::{Namespace, Read, StoreError, StoreErrorKind};
use tokio::time::Instant;

use crate::client::Client;
use crate::op::{Answer, Glimpse, Item};
use crate::outlines::{Outlines, is_large};
use crate::server::Server;

/// A slot that was written longer ago says nothing of who is running now.
const JUST_WRITTEN: Duration = Duration::from_secs(10);

pub(crate) struct Sight {
    pub(crate) seen: Seen,
    /// What is left of the slot once a clear and the entry's limit are taken into account.
    pub(crate) slot: Slot,
    pub(crate) now: Duration,
    pub(crate) unreadable: bool,
}

pub(crate) enum Seen {
    Whole(Item),
    /// The entry that the reader holds. The slot has only the start of its data.
    Outline,
    /// Another entry than the reader holds. The slot says nothing.
    Changed,
    /// The key was empty, and the look left a lease there.
    Stub,
    Nothing,
}

impl Sight {
    /// Takes in the answer to `read`, which left `stub` if it found nothing.
    pub(crate) fn new(
        server: &impl Server,
        namespace: &Namespace,
        (read, stub): (&Read<'_>, Option<Slot>),
        answer: Answer,
        generation: u64,
        lease_ttl: Duration,
    ) -> Result<Self, StoreError> {
        let outlines = || namespace.state::<Outlines>();
        let (slot, now, seen) = match answer.checked()? {
            Answer::Found(item) => {
                let slot = Slot::decode(&item.bytes);
                if slot.as_ref().is_some_and(|it| it.entry.is_some()) && !read.key.starts_with(b"?")
                {
                    Client::of(namespace).inspect(|client| client.values.learn(item.bytes.len()));
                }
                match (&slot, item.label) {
                    (Some(slot), Some(label)) if label != slot.label() => {
                        report_other_list(namespace, slot, item.now);
                    }
                    (Some(slot), label) if label.is_some() || server.runs_scripts() => {
                        outlines().note(read.key, slot);
                    }
                    _ => {}
                }
                (slot, item.now, Seen::Whole(item))
            }
            Answer::Glimpsed(Glimpse { head, .. }) => {
                let slot =
                    read.held.and_then(|it| outlines().recognise(read.key, it, &head, lease_ttl));
                let seen = if slot.is_some() { Seen::Outline } else { Seen::Changed };
                (slot, head.now, seen)
            }
            _ if stub.is_some() => (stub, Duration::ZERO, Seen::Stub),
            _ => (None, Duration::ZERO, Seen::Nothing),
        };
        let unreadable = matches!(seen, Seen::Whole(_)) && slot.is_none();
        let empty = Slot { generation, ..Slot::default() };
        let mut slot = slot.filter(|slot| slot.generation == generation).unwrap_or(empty);
        if slot.entry.take_if(|entry| entry.life_left(now).is_zero()).is_some() {
            outlines().expire(read.key);
        }
        Ok(Self { seen, slot, now, unreadable })
    }

    /// Whether a claim would move a large value.
    pub(crate) fn is_large(&self) -> bool {
        matches!(self.seen, Seen::Outline) || self.slot.entry.as_ref().is_some_and(is_large)
    }
}

/// When a member last reported another list of servers.
#[derive(Default)]
struct LastReport(Mutex<Option<Instant>>);

/// A server mixes its list into each label, so one that does not fit was written under another.
fn report_other_list(namespace: &Namespace, slot: &Slot, now: Duration) {
    let Some(client) = Client::of(namespace) else { return };
    let mut last = namespace.state::<LastReport>().0.lock().unwrap_or_else(PoisonError::into_inner);
    let is_due = last.is_none_or(|at| at.elapsed() >= JUST_WRITTEN);
    if is_due && now.saturating_sub(slot.written_at) < JUST_WRITTEN {
        *last = Some(Instant::now());
        let cause = "a process with another list of servers uses this name, so each misses writes \
            of the other; give all the same list, spelled alike, and then clear the cache";
        client.notices.post(StoreError::new(StoreErrorKind::Config, cause));
    }
}
