//! What the workers do, and the settings that the checker holds them to.

use std::time::Duration;

use larder_checker::{Key, Operation, Tag};
use rand::{Rng, RngExt};

pub(crate) const STORE_TIMEOUT: Duration = Duration::from_millis(500);
pub(crate) const LEASE_TTL: Duration = Duration::from_secs(1);
pub(crate) const POLL_EVERY: Duration = Duration::from_millis(20);
pub(crate) const STALE_FOR: Duration = Duration::from_millis(700);
pub(crate) const TRUST_IN_OUTAGE: Duration = Duration::from_secs(2);
pub(crate) const LONG_TTL: Duration = Duration::from_secs(7 * 86_400);

const KEYS: u32 = 1024;
/// These follow the others. Only bursts read them, and only `clear` writes them.
const BURST_KEYS: u32 = 256;
/// These are written so often that calls race. The rest are written so seldom that a lost write is
/// not covered up by the next one.
const HOT_KEYS: u32 = 16;
const TAGS: u32 = 16;

pub(crate) fn keys_of_a_burst() -> impl Iterator<Item = Key> {
    (KEYS..KEYS + BURST_KEYS).map(Key)
}

fn random_key(rng: &mut impl Rng) -> Key {
    let keys = if rng.random_ratio(1, 4) { HOT_KEYS } else { KEYS };
    Key(rng.random_range(0..keys))
}

/// A quarter of the keys go stale and expire all the time. The others outlast the run, so only a
/// write gets rid of them.
pub(crate) fn ttl_of(key: Key) -> Duration {
    if key.0 < KEYS && key.0 % 8 >= 6 { Duration::from_millis(300) } else { LONG_TTL }
}

pub(crate) fn tag_of(key: Key) -> Option<Tag> {
    (key.0 < KEYS && key.0 % 2 == 1).then_some(Tag(key.0 / 2 % TAGS))
}

pub(crate) fn random_operation(rng: &mut impl Rng) -> Operation {
    let key = random_key(rng);
    match rng.random_range(0..20_000) {
        0 => Operation::Clear,
        1..20 => Operation::InvalidateTag(Tag(rng.random_range(0..TAGS))),
        20..220 => Operation::Insert(key),
        220..420 => Operation::Refresh(key),
        420..820 => Operation::Invalidate(key),
        820..1_820 => Operation::GetMany((0..4).map(|_| random_key(rng)).collect()),
        1_820..1_920 => Operation::UpdateLocal(key),
        1_920..2_920 => Operation::GetIfPresent(key),
        2_920..3_920 => Operation::GetIfStored(key),
        // These loaders cannot set a TTL or a tag.
        _ if ttl_of(key) != LONG_TTL || tag_of(key).is_some() => Operation::Get(key),
        3_920..6_920 => Operation::GetScoped(key),
        6_920..7_920 => Operation::GetBlocking(key),
        _ => Operation::Get(key),
    }
}
