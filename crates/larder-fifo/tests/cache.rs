//! `FifoCache` and `RawCache` as their users see them.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use larder_fifo::{Eviction, FifoCache, ManualClock};

const POLICIES: [Eviction; 4] =
    [Eviction::Fifo, Eviction::Lru, Eviction::S3Fifo, Eviction::Adaptive];
const SECOND: Duration = Duration::from_secs(1);

#[test]
fn writing_a_key_again_moves_it_to_the_back_and_renews_it() {
    let clock = ManualClock::new();
    let cache = FifoCache::new(3, 2 * SECOND).with_clock(clock.clone());
    ["a", "b", "c"].into_iter().for_each(|key| cache.insert(key, 0));
    clock.advance(SECOND);
    cache.insert("a", 1);
    cache.insert("d", 1);
    assert_eq!(cache.iter().collect::<Vec<_>>(), [("c", 0), ("a", 1), ("d", 1)]);

    clock.advance(SECOND - Duration::from_nanos(1));
    assert!(cache.contains("c"));
    clock.advance(Duration::from_nanos(1));
    assert_eq!((cache.contains("c"), cache.iter().count(), cache.len()), (false, 2, 3));
    assert_eq!((cache.remove("c"), cache.remove("a"), cache.len()), (None, Some(1), 1));
}

#[test]
fn a_scan_flushes_lru_but_not_s3_fifo() {
    let survivors = |eviction| {
        let cache = FifoCache::new(100, Duration::MAX).with_eviction(eviction);
        for key in 0..50 {
            cache.insert(key, ());
            cache.get(&key);
        }
        (1_000..3_000).for_each(|key| cache.insert(key, ()));
        (0..50).filter(|key| cache.contains(key)).count()
    };
    assert_eq!((survivors(Eviction::Lru), survivors(Eviction::S3Fifo)), (0, 50));
}

#[test]
fn s3_fifo_keeps_a_key_that_comes_back_soon_after_its_eviction() {
    let cache = FifoCache::new(1_000, Duration::MAX).with_eviction(Eviction::S3Fifo);
    (0..=1_000).chain([0]).chain(2_000..5_000).for_each(|key| cache.insert(key, ()));
    assert!(cache.contains(&0));
}

#[test]
fn keys_with_one_hash_keep_their_own_values() {
    #[derive(PartialEq, Eq)]
    struct Colliding(u32);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    let cache = FifoCache::new(100, Duration::MAX);
    (0..200).for_each(|n| cache.insert(Colliding(n), n));
    assert!((0..200).all(|n| cache.get(&Colliding(n)) == (n >= 100).then_some(n)));
}

#[test]
fn a_destructor_may_call_the_cache() {
    struct Caller(Weak<FifoCache<u32, Caller>>);
    impl Drop for Caller {
        fn drop(&mut self) {
            self.0.upgrade().inspect(|cache| _ = (cache.len(), cache.remove(&99)));
        }
    }
    let clock = ManualClock::new();
    let cache = Arc::new(FifoCache::new(3, SECOND).with_clock(clock.clone()));
    let fill = || [1, 1, 2, 3, 4].map(|key| cache.insert(key, Caller(Arc::downgrade(&cache))));
    fill();
    cache.clear();
    fill();
    cache.set_capacity(2);
    clock.advance(SECOND);
    assert_eq!(cache.free_expired(), 2);
}

#[test]
fn many_threads_never_exceed_the_capacity_or_see_another_keys_value() {
    for eviction in POLICIES {
        let cache = FifoCache::new(64, Duration::MAX).with_eviction(eviction);
        thread::scope(|scope| {
            for thread in 1..=12_u64 {
                let cache = &cache;
                scope.spawn(move || {
                    for n in 0..20_000 {
                        let key = if n % 200 == 0 { n * thread } else { n % 40 };
                        match cache.get(&key) {
                            Some(value) => assert_eq!(value, key.to_string()),
                            None => cache.insert(key, key.to_string()),
                        }
                        assert!(n % 50 != 0 || cache.len() <= 64);
                    }
                });
            }
        });
        assert_eq!(cache.iter().count(), 64);
    }
}

#[test]
fn expiry_gives_memory_back_under_every_policy() {
    for eviction in POLICIES {
        let clock = ManualClock::new();
        let cache =
            FifoCache::new(usize::MAX, SECOND).with_eviction(eviction).with_clock(clock.clone());
        cache.insert(0, 0);
        let memory = allocation_counter::measure(|| {
            (0..100_000_u64).for_each(|key| cache.insert(key, key));
            clock.advance(SECOND);
            assert_eq!(cache.free_expired(), 100_000);
        });
        assert!(memory.bytes_current < 32 << 10, "{eviction:?}: {memory:?}");
    }
}
