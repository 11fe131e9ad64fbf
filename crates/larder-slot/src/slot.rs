//! The bytes kept under an entry's key, in version 1 of the stored format.

use std::num::NonZeroU64;
use std::ops::Range;
use std::time::Duration;

use twox_hash::XxHash64;

use crate::fields::{Fields, PREAMBLE, micros};
use crate::record::{Entry, Record, Version};

/// Where a slot has the time of its last write. A server fills it in, so the checksum skips it.
pub const WRITTEN_AT: Range<usize> = 26..34;

/// A key's entry and lease. They share one item so that one atomic write changes both.
///
/// Times are since the Unix epoch, by the store's clock.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slot {
    /// The slot counts as empty unless this is its name's generation.
    pub generation: u64,
    /// Zero if the server did not stamp the write. The lease then lasts as long as the item.
    pub written_at: Duration,
    /// That of the lease, if it has one.
    pub token: Option<NonZeroU64>,
    /// How long the lease lasts from `written_at`.
    pub lease_ttl: Duration,
    /// The key's value, if it has one.
    pub entry: Option<SlotEntry>,
}

/// A record as a slot holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotEntry {
    /// Random.
    pub version: NonZeroU64,
    /// Zero on the way in, for an entry that dates from the write that carries it.
    pub stored_at: Duration,
    /// What was put.
    pub record: Record,
    /// For each tag, the nonce that its tag record must still have.
    pub nonces: Vec<u64>,
}

impl Slot {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        let entry = self.entry.as_ref();
        let mut out = Vec::with_capacity(78 + entry.map_or(0, |entry| entry.record.data.len()));
        out.extend(PREAMBLE);
        out.extend(self.token.map_or(0, NonZeroU64::get).to_be_bytes());
        out.extend(self.generation.to_be_bytes());
        out.extend(entry.map_or(0, |entry| entry.version.get()).to_be_bytes());
        out.extend(micros(self.written_at));
        out.extend(micros(self.lease_ttl));
        if let Some(SlotEntry { stored_at, record, nonces, .. }) = entry {
            out.extend([*stored_at, record.due_after, record.keep_for].map(micros).as_flattened());
            out.extend((nonces.len() as u64).to_be_bytes());
            for (tag, nonce) in record.tags.iter().zip(nonces) {
                out.extend(nonce.to_be_bytes());
                out.extend((tag.len() as u64).to_be_bytes());
                out.extend(tag.as_bytes());
            }
            out.extend(&record.data);
        }
        out.extend(checksum(&out));
        out
    }

    /// `None` if the bytes are damaged, or no slot of this version.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (body, sum) = bytes.split_last_chunk()?;
        let mut fields = Fields::after_preamble(body)?;
        let token = NonZeroU64::new(fields.number()?);
        let generation = fields.number()?;
        let version = NonZeroU64::new(fields.number()?);
        let (written_at, lease_ttl) = (fields.time()?, fields.time()?);
        if checksum(body) != *sum {
            return None;
        }
        let entry = match version {
            Some(version) => Some(SlotEntry::decode(fields, version, written_at)?),
            None => None,
        };
        Some(Self { generation, written_at, token, lease_ttl, entry })
    }

    /// This slot as it stands now, if `head` has its entry still. That is an item's first 50 bytes.
    pub fn under_head(&self, head: &[u8]) -> Option<Self> {
        let mut fields = Fields::after_preamble(head)?;
        let (token, generation) = (NonZeroU64::new(fields.number()?), fields.number()?);
        let version = fields.number()?;
        let entry = self.entry.as_ref().filter(|entry| entry.version.get() == version)?;
        let (written_at, lease_ttl) = (fields.time()?, fields.time()?);
        let stored_at = Some(fields.time()?).filter(|at| !at.is_zero()).unwrap_or(written_at);
        let entry = Some(SlotEntry { stored_at, ..entry.clone() });
        Some(Self { generation, written_at, token, lease_ttl, entry })
    }

    /// A hash of its generation and version, whose lowest bit says whether it has a token.
    pub fn label(&self) -> u32 {
        let version = self.entry.as_ref().map_or(0, |entry| entry.version.get());
        label(self.token.is_some(), self.generation, version)
    }

    /// The [label](Self::label) of the slot that begins with these bytes.
    pub fn label_of(bytes: &[u8]) -> Option<u32> {
        let mut fields = Fields::after_preamble(bytes)?;
        Some(label(fields.number()? != 0, fields.number()?, fields.number()?))
    }

    /// How much longer the lease is held.
    pub fn lease_left(&self, now: Duration) -> Duration {
        match self.token {
            None => Duration::ZERO,
            Some(_) if self.written_at.is_zero() => self.lease_ttl,
            Some(_) => self.lease_ttl.saturating_sub(now.saturating_sub(self.written_at)),
        }
    }

    /// Gives the lease to `token` for `ttl` from the slot's next write, or to nobody for zero.
    pub fn lease(&mut self, token: Option<NonZeroU64>, ttl: Duration) {
        self.token = token.filter(|_| !ttl.is_zero());
        self.lease_ttl = ttl;
    }
}

impl SlotEntry {
    /// With a new version, dating from its write.
    pub fn new(record: &Record, nonces: Vec<u64>) -> Self {
        Self {
            version: larder_random::token(),
            stored_at: Duration::ZERO,
            record: record.clone(),
            nonces,
        }
    }

    fn decode(mut fields: Fields<'_>, version: NonZeroU64, written_at: Duration) -> Option<Self> {
        let stored_at = Some(fields.time()?).filter(|at| !at.is_zero()).unwrap_or(written_at);
        let (due_after, keep_for) = (fields.time()?, fields.time()?);
        let (mut tags, mut nonces) = (Vec::new(), Vec::new());
        for _ in 0..fields.number()? {
            nonces.push(fields.number()?);
            tags.push(fields.text()?.to_owned());
        }
        let record = Record::new(fields.rest().to_vec(), tags, due_after, keep_for);
        Some(Self { version, stored_at, record, nonces })
    }

    /// Which write of the key this is.
    pub fn version(&self) -> Version {
        Version(self.version.get())
    }

    /// How much longer reads may return it.
    pub fn life_left(&self, now: Duration) -> Duration {
        self.record.keep_for.saturating_sub(self.age(now))
    }

    /// Its version, unless it is due.
    pub fn fresh(&self, now: Duration) -> Option<Version> {
        (self.age(now) < self.record.due_after).then(|| self.version())
    }

    /// As a read finds it.
    pub fn into_entry(self, now: Duration) -> Entry {
        let (age, version) = (self.age(now), self.version());
        Entry::new(self.record.data, self.record.tags, age, version)
    }

    fn age(&self, now: Duration) -> Duration {
        now.saturating_sub(self.stored_at)
    }
}

fn label(has_token: bool, generation: u64, version: u64) -> u32 {
    XxHash64::oneshot(generation, &version.to_be_bytes()) as u32 & !1 | u32::from(has_token)
}

fn checksum(body: &[u8]) -> [u8; 8] {
    let seed = XxHash64::oneshot(0, &body[..WRITTEN_AT.start]);
    XxHash64::oneshot(seed, &body[WRITTEN_AT.end..]).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn slots() -> impl Strategy<Value = Slot> {
        let time = || (1..u64::MAX).prop_map(Duration::from_micros);
        let nonzero = || (1..u64::MAX).prop_map(NonZeroU64::new);
        let tags = vec((".{0,8}", any::<u64>()), 0..4);
        let entry = (nonzero(), time(), time(), tags, any::<Vec<u8>>()).prop_map(
            |(version, stored_at, due_after, tags, data)| {
                let (tags, nonces) = tags.into_iter().unzip();
                let record = Record::new(data, tags, due_after, Duration::MAX);
                SlotEntry { version: version.unwrap(), stored_at, record, nonces }
            },
        );
        (any::<u64>(), time(), nonzero(), time(), proptest::option::of(entry)).prop_map(
            |(generation, written_at, token, lease_ttl, entry)| Slot {
                generation,
                written_at,
                token,
                lease_ttl,
                entry,
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_slot_decodes_to_what_was_encoded(slot in slots()) {
            prop_assert_eq!(Slot::label_of(&slot.encode()), Some(slot.label()));
            prop_assert_eq!(Slot::decode(&slot.encode()), Some(slot));
        }

        #[test]
        fn a_cut_or_altered_slot_is_unreadable(slot in slots(), at: Index, flip in 1..=u8::MAX) {
            let mut bytes = slot.encode();
            let at = at.index(bytes.len());
            prop_assert_eq!(Slot::decode(&bytes[..at]), None);
            bytes[at] ^= flip;
            prop_assert_eq!(Slot::decode(&bytes).is_some(), WRITTEN_AT.contains(&at));
        }

        #[test]
        fn damage_under_a_right_checksum_yields_no_more_than_was_stored(
            slot in slots(),
            damage in vec((any::<Index>(), any::<u8>()), 1..8),
        ) {
            let mut bytes = slot.encode();
            bytes.truncate(bytes.len() - 8);
            for (at, byte) in damage {
                *at.get_mut(&mut bytes) = byte;
            }
            bytes.extend(checksum(&bytes));
            prop_assert!(Slot::decode(&bytes).is_none_or(|slot| slot.encode().len() <= bytes.len()));
        }
    }
}
