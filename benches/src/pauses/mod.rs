//! How long a call that has much to do keeps another thread's calls waiting.

mod stopwatch;

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use larder::{Eviction, InsertOptions, ManualCache, ManualClock};

use self::stopwatch::{Account, Stopwatch};

const TTL: Duration = Duration::from_secs(3_600);

/// Each value is a block of memory, since the allocator can pause too.
type Cache = ManualCache<u64, Arc<str>>;

/// Something that takes longer as a cache grows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// None at all, which shows the pauses that the operating system imposes.
    Nothing,
    /// Filling it from empty.
    Fill,
    /// The same, where two entries in five have one tag and each of the others has its own.
    FillWithTags,
    /// Inserts into a full cache whose entries were all read.
    FindVictims(Eviction),
    /// `set_capacity`.
    Halve(Eviction),
    /// `invalidate_tag` of two entries in five.
    PurgeTag,
    /// `purge_expired` of all.
    Expire,
    /// `invalidate_local_if` of nine in ten.
    InvalidateIf,
    /// `clear_local`.
    Clear,
    /// Dropping it, while the other thread uses a cache of its own.
    Drop,
    /// `values`, which is of one moment, and so holds up writers until it is done.
    List,
}

impl Work {
    /// All of them.
    pub const ALL: [Self; 13] = [
        Self::Nothing,
        Self::Fill,
        Self::FillWithTags,
        Self::FindVictims(Eviction::Adaptive),
        Self::FindVictims(Eviction::S3Fifo),
        Self::Halve(Eviction::Adaptive),
        Self::Halve(Eviction::Fifo),
        Self::PurgeTag,
        Self::Expire,
        Self::InvalidateIf,
        Self::Clear,
        Self::Drop,
        Self::List,
    ];

    /// Its name in tables.
    pub fn label(self) -> String {
        match self {
            Self::Nothing => "Nothing".to_owned(),
            Self::Fill => "Filling".to_owned(),
            Self::FillWithTags => "Filling, with tags".to_owned(),
            Self::FindVictims(eviction) => format!("Inserts after all were read, `{eviction:?}`"),
            Self::Halve(eviction) => format!("`set_capacity` to half, `{eviction:?}`"),
            Self::PurgeTag => "`invalidate_tag` of 40%".to_owned(),
            Self::Expire => "`purge_expired` of all".to_owned(),
            Self::InvalidateIf => "`invalidate_local_if` of 90%".to_owned(),
            Self::Clear => "`clear_local`".to_owned(),
            Self::Drop => "Dropping the cache, beside another".to_owned(),
            Self::List => "`values`".to_owned(),
        }
    }

    /// The slowest call of another thread, while this is done to a cache of `len` entries.
    pub fn longest_pause(self, len: u64) -> Duration {
        let (clock, mut builder) = (ManualClock::new(), larder::Cache::builder());
        if let Self::FindVictims(eviction) | Self::Halve(eviction) = self {
            builder = builder.eviction(eviction);
        }
        let builder = builder.ttl(TTL).capacity(len as usize).clock(clock.clone());
        let cache: Cache = builder.build_manual().expect("the settings are valid");
        let insert = |key: u64| {
            let options = match self {
                Self::FillWithTags | Self::PurgeTag if key % 5 < 2 => {
                    InsertOptions::new().tag("all")
                }
                Self::FillWithTags => InsertOptions::new().tag(key.to_string()),
                _ => InsertOptions::new(),
            };
            cache.insert_local_with(key, "value".into(), options);
        };
        if !matches!(self, Self::Nothing | Self::Fill | Self::FillWithTags) {
            // As in a service, the memory is freed by another thread than the one that took it.
            thread::scope(|threads| _ = threads.spawn(|| (0..len).for_each(insert)));
        }
        if let Self::FindVictims(_) = self {
            (0..len).for_each(|key| _ = cache.get_if_present(&key));
        }
        if self == Self::Drop {
            let other = larder::Cache::builder().ttl(TTL).capacity(1).build_manual();
            return slowest_call(&other.expect("the settings are valid"), len, false, || {
                drop(cache)
            });
        }
        slowest_call(&cache, len, self == Self::FillWithTags, || match self {
            Self::Nothing => thread::sleep(Duration::from_secs(2)),
            Self::Fill | Self::FillWithTags => (0..len).for_each(insert),
            Self::FindVictims(_) => (len..len + len / 100).for_each(insert),
            Self::Halve(_) => cache.set_capacity(len as usize / 2).expect("it is not zero"),
            Self::PurgeTag => {
                let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
                let invalidate = cache.invalidate_tag("all");
                runtime.expect("it needs no I/O").block_on(invalidate).expect("there is no store");
                cache.purge_expired();
            }
            Self::Expire => {
                clock.advance(2 * TTL);
                cache.purge_expired();
            }
            Self::InvalidateIf => _ = cache.invalidate_local_if(|key, _| key % 10 != 0),
            Self::Clear => cache.clear_local(),
            Self::Drop => unreachable!("it needs the cache for itself"),
            Self::List => _ = black_box(cache.values()),
        })
    }
}

/// Reads held keys, and inserts and invalidates others, until `work` is done.
fn slowest_call(cache: &Cache, len: u64, is_tagged: bool, work: impl FnOnce()) -> Duration {
    let (is_done, worker) = (AtomicBool::new(false), Account::of_this_thread());
    let call = |n: u64| {
        let (key, options) = (2 * len + n / 3, InsertOptions::new());
        let options = if is_tagged { options.tag("all") } else { options };
        match n % 3 {
            0 => cache.insert_local_with(key, "other".into(), options),
            1 => _ = black_box(cache.get_if_present(&(n.wrapping_mul(7_919) % len))),
            _ => _ = cache.invalidate_local(&key),
        }
    };
    thread::scope(|threads| {
        let other = threads.spawn(|| {
            let mut stopwatch = Stopwatch::beside(worker);
            (0..).take_while(|_| !is_done.load(Relaxed)).for_each(|n| stopwatch.time(|| call(n)));
            stopwatch.slowest
        });
        work();
        is_done.store(true, Relaxed);
        other.join().expect("it does not panic")
    })
}
