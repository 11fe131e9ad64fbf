use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use larder::{Builder, Error, InsertOptions, ManualClock, Update};
use shuttle::future::{block_on, yield_now};
use shuttle::sync::atomic::{AtomicU32, Ordering::SeqCst};
use shuttle::thread::scope;

use crate::explore;

type Cache = larder::Cache<u32, u32, ()>;
type Load = larder::Load<u32, u32, ()>;

/// One row behind every key. A load tags its value after reading, and that of key 0 seeds key 1.
#[derive(Default)]
struct Origin {
    row: AtomicU32,
    loads: AtomicU32,
}

impl Origin {
    fn read(&self) -> u32 {
        self.loads.fetch_add(1, SeqCst);
        self.row.load(SeqCst)
    }
}

fn build(builder: Builder<u32, u32, ()>, suspends: bool) -> (Cache, Arc<Origin>) {
    let origin = Arc::new(Origin::default());
    let for_loader = Arc::clone(&origin);
    let loader = move |key, load: Load| {
        let row = for_loader.read();
        async move {
            if suspends {
                yield_now().await;
            }
            load.tag("t");
            load.insert_many((key == 0).then_some((1, row)));
            Ok(row)
        }
    };
    (builder.build_with_context(loader).unwrap(), origin)
}

/// Without a context, no write goes in the journal.
fn build_plain(builder: Builder<u32, u32, ()>) -> (Cache, Arc<Origin>) {
    let origin = Arc::new(Origin::default());
    let for_loader = Arc::clone(&origin);
    (builder.build(move |_| std::future::ready(Ok(for_loader.read()))).unwrap(), origin)
}

fn get(cache: &Cache, key: u32) -> u32 {
    block_on(cache.get(&key)).unwrap()
}

fn finish(cache: Cache) {
    block_on(cache.wait_for_loads());
    assert_eq!(cache.loads_in_flight(), 0);
}

#[test]
fn callers_share_one_load_even_if_the_first_is_cancelled() {
    for build in [build_plain, |builder| build(builder, false), |builder| build(builder, true)] {
        explore(move || {
            let (cache, origin) = build(Cache::pull_through());
            scope(|threads| {
                threads.spawn(|| cache.get(&1).now_or_never());
                threads.spawn(|| get(&cache, 1));
                threads.spawn(|| block_on(cache.get_many([1])).unwrap());
                get(&cache, 1);
            });
            assert_eq!(origin.loads.load(SeqCst), 1);
            finish(cache);
        });
    }
}

/// Races a write of key 1 against a miss, a background refresh or a seed, and two readers.
fn write_wins(write: fn(&Cache), rivals: &'static [&'static str]) {
    let races = rivals.iter().flat_map(|&rival| [(rival, false), (rival, true)]);
    let is_possible = |&(rival, suspends): &_| !(suspends && ["plain", "thread"].contains(&rival));
    for (rival, suspends) in races.filter(is_possible) {
        explore(move || {
            let (clock, ttl) = (ManualClock::new(), Duration::from_secs(1));
            let builder =
                Cache::pull_through().ttl(ttl).stale_for(Duration::MAX).clock(clock.clone());
            let (cache, origin) =
                if rival == "plain" { build_plain(builder) } else { build(builder, suspends) };
            if rival == "refresh" {
                get(&cache, 1);
                clock.advance(ttl);
            }
            let acknowledged = AtomicU32::new(0);
            scope(|threads| {
                threads.spawn(|| match rival {
                    "thread" => cache.get_blocking(&1, || Ok(origin.read())).unwrap(),
                    _ => get(&cache, u32::from(rival != "seed")),
                });
                threads.spawn(|| {
                    let floor = acknowledged.load(SeqCst);
                    assert!(get(&cache, 1) >= floor);
                });
                origin.row.store(1, SeqCst);
                write(&cache);
                acknowledged.store(1, SeqCst);
                assert_eq!(get(&cache, 1), 1);
            });
            block_on(cache.wait_for_loads());
            assert_eq!(get(&cache, 1), 1);
            finish(cache);
        });
    }
}

const ALL: &[&str] = &["plain", "miss", "refresh", "seed", "thread"];

#[test]
fn invalidate_wins() {
    write_wins(|cache| _ = cache.invalidate_local(&1), ALL);
}

#[test]
fn insert_wins() {
    write_wins(|cache| cache.insert_local(1, 1), ALL);
}

#[test]
fn an_update_wins() {
    write_wins(
        |cache| _ = cache.update_local(1, |_| Update::Replace(1, InsertOptions::new())),
        ALL,
    );
}

#[test]
fn updates_lose_nothing_to_each_other_or_to_a_load() {
    explore(|| {
        let (cache, origin) = build_plain(Cache::pull_through());
        origin.row.store(10, SeqCst);
        let add = |old: Option<&u32>| Update::Replace(old.unwrap_or(&0) + 1, InsertOptions::new());
        let olds = scope(|threads| {
            threads.spawn(|| get(&cache, 1));
            let other = threads.spawn(|| cache.update_local(1, add));
            [cache.update_local(1, add), other.join().unwrap()]
        });
        let (first, second) = (olds[0].min(olds[1]).unwrap_or(0), olds[0].max(olds[1]));
        assert_eq!((second, cache.peek(&1)), (Some(first + 1), Some(first + 2)));
        finish(cache);
    });
}

#[test]
fn a_waiter_takes_over_when_a_scoped_caller_leaves() {
    for limit in [None, Some(1)] {
        explore(move || {
            let builder =
                limit.into_iter().fold(Cache::pull_through(), Builder::max_concurrent_loads);
            let (cache, origin) = build_plain(builder);
            scope(|threads| {
                threads.spawn(|| cache.get_scoped(&1, std::future::pending()).now_or_never());
                threads
                    .spawn(|| block_on(cache.get_scoped(&1, async { Ok(origin.read()) })).unwrap());
                threads.spawn(|| cache.get_blocking(&1, || Ok(origin.read())).unwrap());
                get(&cache, 1);
            });
            assert_eq!(origin.loads.load(SeqCst), 1);
            finish(cache);
        });
    }
}

#[test]
fn threads_and_tasks_share_one_load() {
    for suspends in [false, true] {
        explore(move || {
            let (cache, origin) = build(Cache::pull_through(), suspends);
            scope(|threads| {
                for _ in 0..2 {
                    threads.spawn(|| cache.get_blocking(&1, || Ok(origin.read())).unwrap());
                }
                get(&cache, 1);
            });
            assert_eq!((origin.loads.load(SeqCst), cache.get_if_present(&1)), (1, Some(0)));
            finish(cache);
        });
    }
}

#[test]
fn clear_wins() {
    write_wins(Cache::clear_local, ALL);
}

#[test]
fn refresh_wins() {
    write_wins(|cache| assert_eq!(block_on(cache.refresh(&1)).unwrap(), 1), ALL);
}

#[test]
fn disable_wins() {
    write_wins(|cache| (cache.disable(), cache.enable()).1, ALL);
}

#[test]
fn a_predicate_wins() {
    write_wins(|cache| _ = cache.invalidate_local_if(|_, &row| row == 0), ALL);
}

/// A seed can be read until its load names the tag, so it is no rival here.
#[test]
fn a_tag_wins() {
    write_wins(|cache| block_on(cache.invalidate_tag("t")).unwrap(), &["miss", "refresh"]);
}

#[test]
fn each_of_several_refreshes_retires_what_was_read_before_it() {
    explore(|| {
        let (cache, origin) = build(Cache::pull_through(), true);
        get(&cache, 1);
        scope(|threads| {
            threads.spawn(|| cache.invalidate_local_if(|_, _| false));
            for _ in 0..3 {
                threads.spawn(|| {
                    let row = origin.row.fetch_add(1, SeqCst) + 1;
                    assert!(block_on(cache.refresh(&1)).unwrap() >= row && get(&cache, 1) >= row);
                });
            }
        });
        finish(cache);
    });
}

#[test]
fn eviction_loses_no_waiter_and_the_capacity_holds() {
    explore(|| {
        let (cache, _) = build(Cache::auto_fetch(1, Duration::from_secs(999)), true);
        scope(|threads| {
            for key in [0, 1, 2] {
                let cache = &cache;
                threads.spawn(move || assert!(get(cache, key) == 0 && cache.len() <= 1));
            }
        });
        assert_eq!(cache.values(), [0]);
        finish(cache);
    });
}

#[test]
fn loads_that_need_each_other_never_deadlock_even_under_a_limit() {
    for (is_a_ring, limit) in [(true, 9), (true, 1), (false, 1)] {
        explore(move || {
            let loader = move |key: u32, load: Load| async move {
                let Some(next) = key.checked_sub(1).or(is_a_ring.then_some(2)) else {
                    return Ok(0);
                };
                load.cache().get(&next).await.map_err(drop)
            };
            let cache = Cache::pull_through()
                .max_concurrent_loads(limit)
                .build_with_context(loader)
                .unwrap();
            scope(|threads| {
                for key in 0..3 {
                    let cache = &cache;
                    threads.spawn(move || {
                        assert_eq!(
                            matches!(block_on(cache.get(&key)), Err(Error::Load(_))),
                            is_a_ring
                        )
                    });
                }
            });
            finish(cache);
        });
    }
}

#[test]
fn the_limit_holds_and_no_turn_is_lost() {
    for limit in [1, 2] {
        explore(move || {
            let running = Arc::new(AtomicU32::new(0));
            let load = move || {
                let running = Arc::clone(&running);
                async move {
                    assert!(running.fetch_add(1, SeqCst) < limit);
                    yield_now().await;
                    Ok(running.fetch_sub(1, SeqCst))
                }
            };
            let own = load.clone();
            let builder = Cache::pull_through().max_concurrent_loads(limit as usize);
            let cache = builder.build(move |_| own()).unwrap();
            scope(|threads| {
                threads.spawn(|| get(&cache, 1));
                threads.spawn(|| cache.get(&2).now_or_never());
                threads.spawn(|| cache.get_scoped(&3, std::future::pending()).now_or_never());
                block_on(cache.get_scoped(&4, load())).unwrap();
            });
            get(&cache, 3);
            finish(cache);
        });
    }
}

/// No timer fires here, so the window is zero. A batch has what came before its dispatcher ran.
fn gathering(limit: Option<usize>) -> Builder<u32, u32, ()> {
    let builder = Cache::pull_through().batch_window(Duration::ZERO).max_batch_size(3);
    limit.into_iter().fold(builder, Builder::max_concurrent_loads)
}

#[test]
fn a_write_wins_over_a_key_that_waits_in_a_batch_and_beats_no_other() {
    let writes: [fn(&Cache); 3] = [
        |cache| _ = cache.invalidate_local(&1),
        |cache| cache.insert_local(1, 1),
        |cache| assert_eq!(block_on(cache.refresh(&1)).unwrap(), 1),
    ];
    for (write, limit) in writes.into_iter().flat_map(|write| [(write, None), (write, Some(1))]) {
        explore(move || {
            let origin = Arc::new(Origin::default());
            let for_loader = Arc::clone(&origin);
            let loader = move |keys: Vec<u32>| {
                let row = for_loader.read();
                assert!(keys.iter().filter(|&&key| key == 1).count() <= 1);
                yield_now().map(move |()| Ok(keys.into_iter().map(move |key| (key, row))))
            };
            let cache = gathering(limit).build_batched(loader).unwrap();
            scope(|threads| {
                threads.spawn(|| get(&cache, 1));
                threads.spawn(|| get(&cache, 2));
                origin.row.store(1, SeqCst);
                write(&cache);
                assert_eq!(get(&cache, 1), 1);
            });
            block_on(cache.wait_for_loads());
            assert_eq!((cache.peek(&1), cache.contains(&2)), (Some(1), true));
            finish(cache);
        });
    }
}

#[test]
fn batches_that_need_each_other_neither_deadlock_nor_make_a_false_cycle() {
    for (is_a_ring, limit) in [(false, None), (false, Some(1)), (true, Some(1))] {
        explore(move || {
            let loader = move |keys: Vec<u32>, load: Load| async move {
                for key in &keys {
                    if let Some(next) = key.checked_sub(1).or(is_a_ring.then_some(2)) {
                        load.cache().get(&next).await.map_err(drop)?;
                    }
                }
                Ok(keys.into_iter().map(|key| (key, key)))
            };
            let cache = gathering(limit).build_batched_with_context(loader).unwrap();
            scope(|threads| {
                for key in 0..3 {
                    let cache = &cache;
                    threads
                        .spawn(move || assert_eq!(block_on(cache.get(&key)).is_err(), is_a_ring));
                }
            });
            finish(cache);
        });
    }
}
