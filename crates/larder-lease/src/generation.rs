use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use larder_slot::{Fields, PREAMBLE};
use larder_store::{Namespace, StoreError};
use twox_hash::XxHash64;

use crate::client::Client;
use crate::dispatch::run;
use crate::keys;
use crate::op::{Answer, Glimpse, Item, Op, Payload, generation_label};
use crate::server::{ATTEMPTS, Server, afresh, contended};

/// How many marks a log keeps when it is cut: so many tag invalidations can pass between two looks
/// at it with none missed.
pub const LOG_KEPT: usize = 256;
/// How many more it may have before it is cut.
pub const LOG_SLACK: usize = 64;
/// Where the log begins.
const LOG_AT: usize = 18;

/// What the log has of a tag. A collision only refuses a record that could have been stored.
pub(crate) type TagMark = [u8; 4];

/// The generation that a member last saw, or zero. It is a guess that saves a round trip, and is
/// checked on every use.
#[derive(Default)]
pub(crate) struct LastGeneration {
    id: AtomicU64,
    /// Whether it had the label of its number, which a release without labels does not give it.
    is_labelled: AtomicBool,
}

impl LastGeneration {
    pub(crate) fn get(&self) -> (u64, bool) {
        (self.id.load(Relaxed), self.is_labelled.load(Relaxed))
    }

    pub(crate) fn set(&self, id: u64, is_labelled: bool) {
        // Only a change is written, so that hits share no written cache line.
        if self.get() != (id, is_labelled) {
            self.id.store(id, Relaxed);
            self.is_labelled.store(is_labelled, Relaxed);
        }
    }
}

/// The generation that was last read for `namespace`, or zero.
pub fn last_generation(namespace: &Namespace) -> u64 {
    namespace.state::<LastGeneration>().get().0
}

/// A name's generation, with a log of the tags that were last invalidated in it.
///
/// A loader names its tags only after it has read the origin. The log is how its put learns
/// whether one of them was invalidated in between.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Generation {
    pub(crate) id: u64,
    /// How many marks were cut from the front of the log.
    trimmed: u64,
    log: Vec<TagMark>,
}

impl Generation {
    pub(crate) fn random() -> Self {
        Self { id: larder_random::token().get(), trimmed: 0, log: Vec::new() }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields::after_preamble(bytes)?;
        let (id, trimmed) = (fields.number()?, fields.number()?);
        let (log, torn) = fields.rest().as_chunks();
        trimmed.checked_add(log.len() as u64)?;
        torn.is_empty().then(|| Self { id, trimmed, log: log.to_vec() })
    }

    /// The generation's number and [count](Self::count), from its head. If the log was cut since that
    /// was read, the count is too low, which is safe.
    pub(crate) fn glimpsed(glimpse: &Glimpse) -> Option<(u64, u64)> {
        let Self { id, trimmed, .. } = Self::decode(glimpse.head.bytes.get(..LOG_AT)?)?;
        Some((id, trimmed.checked_add(marks_in(glimpse.len)? as u64)?))
    }

    /// Reads the generation and its log.
    pub(crate) fn found(namespace: &Namespace, answer: Answer) -> Result<Option<Self>, StoreError> {
        Ok(Self::or_added(namespace, answer.item()?.as_ref(), None))
    }

    pub(crate) fn payload(&self) -> Payload {
        let (id, trimmed) = (self.id.to_be_bytes(), self.trimmed.to_be_bytes());
        let bytes = [&PREAMBLE[..], &id, &trimmed, self.log.as_flattened()].concat();
        Payload::unstamped(bytes, Duration::MAX)
    }

    /// How many tags have been invalidated in this generation.
    pub(crate) fn count(&self) -> u64 {
        self.trimmed + self.log.len() as u64
    }

    /// Whether the log shows that none of `tags` was invalidated since it stood at `count`.
    pub(crate) fn spares(&self, tags: &[String], count: u64) -> bool {
        let start = count.checked_sub(self.trimmed).and_then(|start| usize::try_from(start).ok());
        let since = start.and_then(|start| self.log.get(start..));
        since.is_some_and(|since| !tags.iter().any(|tag| since.contains(&mark(tag))))
    }

    /// As [`spares`](Self::spares), helped by what the cache has seen of the part that was trimmed.
    /// `None` if it missed some of that.
    pub(crate) fn spares_as_followed(
        &self,
        namespace: &Namespace,
        tags: &[String],
        count: u64,
    ) -> Option<bool> {
        let Some(client) = Client::of(namespace).filter(|_| count < self.trimmed) else {
            return Some(self.spares(tags, count));
        };
        let marks: Vec<_> = tags.iter().map(|tag| mark(tag)).collect();
        let was_trimmed = client.tag_log.has_any(self.id, (count, self.trimmed), &marks)?;
        Some(!was_trimmed && self.spares(tags, self.trimmed))
    }

    /// This generation with a shorter log, if the log has grown too long.
    fn trim(mut self) -> Option<Self> {
        let excess = self.log.len().checked_sub(LOG_KEPT).filter(|excess| *excess >= LOG_SLACK)?;
        self.log.drain(..excess);
        self.trimmed += excess as u64;
        Some(self)
    }

    /// This generation with no log, and one more mark than any lease has seen.
    pub(crate) fn with_a_lost_mark(self) -> Self {
        Self { id: self.id, trimmed: self.count().saturating_add(1), log: Vec::new() }
    }

    /// Reads the name's generation, and makes a new one if it is missing or unreadable.
    pub(crate) async fn establish(
        server: &impl Server,
        namespace: &Namespace,
    ) -> Result<Self, StoreError> {
        afresh(|| Self::try_to_establish(server, namespace)).await
    }

    async fn try_to_establish(
        server: &impl Server,
        namespace: &Namespace,
    ) -> Result<Self, StoreError> {
        let key = keys::generation(namespace);
        for _ in 0..ATTEMPTS {
            let new = Self::random();
            let found = run(server, namespace, Op::GetOrAdd(&key, new.payload())).await?.item()?;
            match (Self::or_added(namespace, found.as_ref(), Some(new)), found) {
                (Some(generation), _) => return Ok(generation),
                (None, Some(junk)) => {
                    drop(run(server, namespace, Op::swap(&key, &junk, None)).await?)
                }
                (None, None) => {}
            }
        }
        Err(contended())
    }

    /// What a read found or, if it found nothing, what it `added`. The member remembers it.
    pub(crate) fn or_added(
        namespace: &Namespace,
        found: Option<&Item>,
        added: Option<Self>,
    ) -> Option<Self> {
        let generation = found.map_or(added, |item| Self::decode(&item.bytes))?;
        let is_labelled =
            found.is_none_or(|item| item.label == Some(generation_label(generation.id)));
        namespace.state::<LastGeneration>().set(generation.id, is_labelled);
        if let Some(client) = Client::of(namespace) {
            client.tag_log.extend(generation.id, generation.trimmed, &generation.log);
        }
        Some(generation)
    }
}

/// A generation with a shorter log, if the one with these bytes has [`LOG_SLACK`] marks too many.
pub fn trimmed(bytes: &[u8]) -> Option<Payload> {
    Some(Generation::decode(bytes)?.trim()?.payload())
}

/// How many marks a generation of `len` bytes has in its log.
pub(crate) fn marks_in(len: usize) -> Option<usize> {
    let (log, mark) = (len.checked_sub(LOG_AT)?, size_of::<TagMark>());
    log.is_multiple_of(mark).then_some(log / mark)
}

pub(crate) fn mark(tag: &str) -> TagMark {
    (XxHash64::oneshot(0, tag.as_bytes()) as u32).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_trimmed_log_vouches_only_for_what_it_still_has() {
        let log = (0..400).map(|n| mark(&n.to_string())).collect();
        let generation = Generation { id: 1, trimmed: 0, log }.trim().unwrap();
        assert_eq!(generation.count(), 400);
        assert!(generation.spares(&["other".into()], 144));
        assert!(!generation.spares(&["other".into()], 143));
        assert!(generation.spares(&["200".into()], 201));
        assert!(!generation.spares(&["200".into()], 200));
        assert!(!generation.spares(&["other".into()], 401));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn whatever_decodes_encodes_to_the_same_bytes(tail: Vec<u8>, count: u64) {
            let bytes = [&PREAMBLE[..], &tail].concat();
            let generation = Generation::decode(&bytes);
            prop_assert_eq!(generation.is_some(), tail.len() >= 16 && tail.len() % 4 == 0);
            if let Some(generation) = generation {
                prop_assert_eq!(generation.payload().bytes, bytes);
                prop_assert!(!generation.spares(&[], count) || count <= generation.count());
            }
        }
    }
}
